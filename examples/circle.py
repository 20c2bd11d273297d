"""Fits a circle to points of which 80 % are clutter, by writing only h and g."""

import numpy as np

from gtm_core import Problem, check_bounds, minimize

random = np.random.default_rng(0)
angles = random.uniform(0, 2 * np.pi, 40)
circle = np.array([1.0 + 2.5 * np.cos(angles), -2.0 + 2.5 * np.sin(angles)])
x, y = np.hstack([circle + random.normal(0, 0.01, (2, 40)), random.uniform(-6, 6, (2, 160))])


# The residual is |h + g|: a point's distance from the centre, minus the radius.
def h(radius: float) -> float:
    return -radius


def g(centre_x: float, centre_y: float) -> np.ndarray:
    return np.hypot(x - centre_x, y - centre_y)


# Both also run on Intervals, which gives their ranges. Otherwise pass h_range and g_range.
problem = Problem(h, g, bounds=[(0.5, 5), (-5, 5), (-5, 5)])
check_bounds(problem)
result = minimize(problem, threshold=0.05)

print("radius {:.2f}, centre ({:.2f}, {:.2f})".format(*result.x))
print(f"{result.inliers.sum()} inliers, certified: {result.certificate.certified}")
