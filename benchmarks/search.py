"""The certified search by itself: dimension, size, soundness, and vectorisation."""

import itertools
import multiprocessing
import re

import numba
import numpy as np

import gtm_core
from benchmarks.report import Run, timed
from gtm_core.estimators import (
    gravity_aligned_problem,
    linear,
    planar_problem,
    rigid_problem,
    rotation_problem,
)
from gtm_core.runtime.jit import FAST_MATH
from gtm_core.scene import simulations
from gtm_core.search import bound, direct
from gtm_core.search.engine import Limits, search


def measure(run: Run) -> None:
    _dimensions(run)
    _sizes(run)
    _soundness(run, 400 if run.quick else 10_000)
    _fused_soundness(run, 50 if run.quick else 1000)
    _reliability(run, 20 if run.quick else 200)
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
            "rotation": (simulations.rotation_matches, gtm_core.estimate_rotation_and_focal, 2),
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


def _bound_exceeds_known_cost(job: tuple[str, int]) -> bool:
    from expressions import has_false_certificate
    from problems import ENCLOSED  # the tests' residuals, written independently of the kernels

    name, seed = job
    if name == "users' residuals":
        return has_false_certificate(seed, seconds=0.005)
    case = ENCLOSED[name](np.random.default_rng(seed), 8)
    problem = case.build("certified")
    certificate = search(problem, case.threshold, Limits(nodes=20_000))[1]
    return certificate.lower_bound > case.best_known_cost(problem.domain)


def _soundness(run: Run, count: int) -> None:
    from problems import ENCLOSED

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = [
            [
                name,
                count,
                sum(pool.map(_bound_exceeds_known_cost, [(name, n) for n in range(count)])),
            ]
            for name in (*ENCLOSED, "users' residuals")
        ]
    run.table("Lower bounds against known costs", ["Problem", "Problems", "Bound above"], rows)


def _fused_soundness(run: Run, count: int) -> None:
    from fused_kernels import FUSED, GAPS, count_false_bounds

    rows = [
        [kind, precision, count, sum(count_false_bounds(kind, precision, n) for n in range(count))]
        for kind in FUSED
        for precision in GAPS
    ]
    title = "Fused kernels: bounds and reduced ranges of 40 boxes in each problem"
    run.table(title, ["Problem", "Precision", "Problems", "False"], rows)


def _reliability(run: Run, count: int) -> None:
    from families import FAMILIES, count_outcomes

    rows = [
        [name, count, *count_outcomes(family, range(1000, 1000 + count))]
        for name, family in FAMILIES.items()
    ]
    run.table(
        "Seeded families of hard inputs",
        ["Family", "Problems", "Right", "Of them reliable", "Wrong yet reliable"],
        [*rows, ["all", *np.sum([row[1:] for row in rows], axis=0)]],
    )


def _vectorisation(run: Run) -> None:
    terms, box, out = np.ones((6, 64)), np.ones((2, 4)), np.ones((3, 8, 64))
    calls = {
        f"{module.__name__.rpartition('.')[2]}.{name}": (getattr(module, name), (terms, box, out))
        for module in (
            gravity_aligned_problem,
            linear,
            planar_problem,
            rigid_problem,
            rotation_problem,
        )
        for name in ("_enclose", "_inner", "_outer")
        if hasattr(module, name)
    }
    calls["linear._enclose"] = linear._enclosure_kernel(4), (terms, box, out)
    calls["lower_bounds"] = bound.lower_bounds.py_func, (out, 64, 1.0, 1.0, terms, box)
    calls["reduce_to_norm"] = bound.reduce_to_norm.py_func, (out, 64, 2, terms)
    calls["underestimate"] = direct.underestimate.py_func, (out, 1, 1.0, terms[0])
    for module, real in itertools.product((planar_problem, rotation_problem), ("f4", "f8")):
        name = f"{module.__name__.rpartition('.')[2]}._bound in {real}"
        calls[name] = module._bound, (terms.astype(real), terms, box, box, out)
    scalar = []
    for name, (function, arguments) in calls.items():
        kernel = numba.njit(fastmath=FAST_MATH, error_model="numpy")(function)
        kernel(*arguments, *[out] * name.endswith("_enclose"))
        x86, arm = ("ps", "4s") if name.endswith("f4") else ("pd", "2d")
        packed = rf"v(mul|add|fn?m\w+){x86}.*[yz]mm|fmla.*\.{arm}"
        if not re.search(packed, kernel.inspect_asm(kernel.signatures[0])):
            scalar.append(name)
    run.table(
        "Packed arithmetic in the assembly",
        ["Kernels", "Without any"],
        [[len(calls), ", ".join(scalar) or "none"]],
    )
