"""The certified search by itself: dimension, size, soundness, and vectorisation."""

import itertools
import re

import numba
import numpy as np
import scipy.optimize
from tqdm import trange

import gtm_core
from benchmarks.report import Run, timed
from gtm_core.estimators import linear, planar_problem, rigid_problem, rotation_problem
from gtm_core.geometry import Array
from gtm_core.jit import FAST_MATH
from gtm_core.scene import simulations
from gtm_core.search import bound, direct
from gtm_core.search.engine import Limits, search


def measure(run: Run) -> None:
    _dimensions(run)
    _sizes(run)
    _soundness(run, 400 if run.quick else 10_000)
    _vectorisation(run)


def _dimensions(run: Run) -> None:
    rows = []
    for size in range(1, 5 if run.quick else 6):
        results = []
        for seed in range(5 if size < 5 else 1):
            a, y, truth = simulations.regression_samples(np.random.default_rng(seed), size)
            fit = gtm_core.fit_linear(
                a, y, threshold=0.02, bounds=[(-10, 10)] * size, time_limit=300
            )
            error = np.linalg.norm(fit.coefficients - truth)
            results.append(
                (fit.certificate.certified, fit.certificate.seconds, fit.certificate.nodes, error)
            )
        certified, *worst = np.transpose(results)
        rows.append([size, f"{certified.sum():.0f} of {len(results)}", *np.max(worst, axis=1)])
    run.table(
        "Regression, 500 samples, 90 % outliers: the worst trial",
        ["Dimensions", "Certified", "Seconds", "Boxes", "Error"],
        rows,
    )


def _sizes(run: Run) -> None:
    def milliseconds(name: str, count: int, seed: int) -> float:
        random = np.random.default_rng(seed)
        if name == "regression":
            a, y, _ = simulations.regression_samples(random, 3, count, 0.8)
            return timed(gtm_core.fit_linear, a, y, threshold=0.02, bounds=[(-10, 10)] * 3)[1]
        generate, estimate, threshold = {
            "planar": (simulations.planar_matches, gtm_core.estimate_planar_motion, 0.01),
            "translation": (simulations.rigid_matches, gtm_core.estimate_rigid_transform, 0.1),
            "rotation": (simulations.turning_matches, gtm_core.estimate_rotation_and_focal, 2),
        }[name]
        return timed(estimate, *generate(random, count, 0.8)[:2], threshold=threshold)[1]

    rows = []
    for name, count in (
        ("regression", 500),
        ("planar", 2000),
        ("translation", 1000),
        ("rotation", 200),
    ):
        milliseconds(name, count, 0)
        small, large = np.median(
            [[milliseconds(name, n, seed) for n in (count, 10 * count)] for seed in range(7)],
            axis=0,
        )
        rows.append([name, count, small, large, large / small])
    run.table(
        "Ten times the matches, 80 % outliers: whole calls",
        ["Problem", "Matches", "ms", "ms at 10x", "Ratio"],
        rows,
    )


def exact_regression(a: Array, y: Array, threshold: float, limit: float) -> float:
    """The true minimum within +-limit. It lies where n residuals or bounds are met exactly."""
    size = a.shape[1]
    rows, sides = (
        np.vstack([a, np.eye(size), np.eye(size)]),
        np.r_[y, [limit] * size, [-limit] * size],
    )
    picks = np.array(list(itertools.combinations(range(len(rows)), size)))
    picks = picks[np.abs(np.linalg.det(rows[picks])) > 1e-12]
    corners = np.linalg.solve(rows[picks], sides[picks][..., None])[..., 0].clip(-limit, limit)
    return float(np.minimum(np.abs(corners @ a.T - y), threshold).sum(axis=1).min())


def _soundness(run: Run, count: int) -> None:
    from problems import KINDS  # the tests' residuals, written independently of the kernels

    tallies = {name: [0, 0] for name in ("regression, exact", "planar", "translation", "rotation")}
    for seed in trange(count + count * 3 // 100, desc="soundness", disable=None, leave=False):
        random = np.random.default_rng(seed)
        name = "regression, exact" if seed < count else list(tallies)[1 + seed % 3]
        if seed < count:
            size, threshold = 1 + seed % 3, 10 ** random.uniform(-3, 0)
            a, y, _ = simulations.regression_samples(random, size, 16, random.uniform(0, 0.9))
            certificate = gtm_core.fit_linear(
                a, y, threshold=threshold, bounds=[(-4, 4)] * size
            ).certificate
            least = exact_regression(a, y, threshold, 4)
        else:
            build, residuals, threshold = KINDS[name](random, 24)
            domain = (problem := build("certified")).domain
            best, certificate = search(problem, threshold, Limits())

            def loss(v: Array) -> float:
                return np.minimum(residuals(v.clip(*domain.T)), threshold).sum()  # noqa: B023

            starts = best, min(random.uniform(*domain.T, (300, len(domain))), key=loss)
            least = min(scipy.optimize.minimize(loss, v, method="Nelder-Mead").fun for v in starts)
        tallies[name][0] += 1
        tallies[name][1] += certificate.lower_bound > least
    run.table(
        "Lower bounds against brute force",
        ["Problem", "Problems", "Bound above the answer"],
        ([k, *v] for k, v in tallies.items()),
    )


def _vectorisation(run: Run) -> None:
    terms, box, out = np.ones((5, 64)), np.ones((2, 4)), np.ones((2, 8, 64))
    calls = {
        f"{module.__name__.rpartition('.')[2]}.{name}": (getattr(module, name), (terms, box, out))
        for module in (linear, planar_problem, rigid_problem, rotation_problem)
        for name in ("_enclose", "_inner", "_outer")
    }
    calls["bound"] = bound.bound.py_func, (out, 64, 1.0, 1.0, terms, box)
    calls["fold"] = bound.fold.py_func, (out, 64, 2, terms)
    calls["underestimate"] = direct.underestimate.py_func, (out, 1, 1.0, terms[0])
    scalar = []
    for name, (function, arguments) in calls.items():
        kernel = numba.njit(fastmath=FAST_MATH, error_model="numpy")(function)
        kernel(*arguments, *[out] * name.endswith("_enclose"))
        if not re.search(
            r"v(mul|add|fn?m\w+)pd.*[yz]mm|fmla.*\.2d", kernel.inspect_asm(kernel.signatures[0])
        ):
            scalar.append(name)
    run.table(
        "Packed arithmetic in the assembly",
        ["Kernels", "Without any"],
        [[len(calls), ", ".join(scalar) or "none"]],
    )
