"""Seeded search problems of every kind, each with its residual written out independently."""

import numpy as np

from gtm_core.estimators.planar_problem import planar_problem, planar_terms
from gtm_core.scene import simulations


def planar(random, count):
    source, target, _ = simulations.planar_matches(random, count, random.uniform(0, 0.9))
    rays = [np.column_stack([points, np.ones(count)]) for points in (source, target)]

    def residuals(v, separable=False):
        yaw, heading = v[0] + separable * v[1], v[1]
        c, s = np.cos(yaw), np.sin(yaw)
        turned = rays[0] @ np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]]).T
        return np.abs(np.sum(rays[1] * np.cross([np.sin(heading), 0, np.cos(heading)], turned), 1))

    terms = planar_terms(rays[0].T, rays[1].T)
    return (lambda method: planar_problem(terms, method)), residuals, 10 ** random.uniform(-3, -1)


KINDS = {"planar": planar}
