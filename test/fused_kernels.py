"""Checks of the fused kernels against the independent residuals of problems.py."""

from dataclasses import replace

import numba
import numpy as np
from problems import KINDS, random_boxes, samples

from gtm_core.search.engine import Limits, search
from gtm_core.search.fused import fuse, fused_bounds, reduce_ranges

FUSED = "planar", "rotation"
GAPS = {"float32": np.inf, "float64": -np.inf}  # at which the search picks each precision


@numba.njit
def _bounds(fused, box, gap, count, threshold, per_variable):
    return fused_bounds(fused, box, gap, count, threshold, per_variable)


def bounds_of(problem, box, threshold, precision):
    """The interval bound, the linear bound, the loss at the centre, and the gradient and slack."""
    fused, per_variable = fuse(problem, threshold)._replace(min_single_gap=0.0), np.empty_like(box)
    count = problem.terms.shape[1]
    return *_bounds(fused, box, GAPS[precision], count, threshold, per_variable)[:3], per_variable


def count_false_bounds(kind, precision, seed):
    """Over 40 boxes. One term with a low threshold leaves its own rounding the least cover."""
    random = np.random.default_rng(seed)
    case = KINDS[kind](random, 60)
    problem, false = case.build("certified"), 0
    optimum, _ = search(problem, case.threshold, Limits(nodes=20_000))
    for box in random_boxes(random, problem.domain, optimum):
        points = samples(random, box)
        residuals = np.array([case.residuals(v) for v in points])
        best = residuals[-1].argmin()
        for terms, threshold in (slice(None), case.threshold), ([best], 2 * residuals[-1, best]):
            part = replace(problem, terms=problem.terms[:, terms].copy())
            interval, linear, _, per_variable = bounds_of(part, box, threshold, precision)
            losses = np.minimum(residuals[:, terms], threshold).sum(axis=1)
            false += max(interval, linear) > losses.min()

            node, cutoff = np.array([0, *box[0] - box[1], *box[0] + box[1]]), np.median(losses)
            whole = node.copy()
            reduce_ranges(fuse(part, threshold), node, box, cutoff - linear, per_variable)
            (low, high), moved = node[1:].reshape(2, -1), (node != whole)[1:].reshape(2, -1)
            cut_off = ((points < low) & moved[0] | (points > high) & moved[1]).any(axis=1)
            false += (losses[cut_off] < cutoff).any()
    return int(false)
