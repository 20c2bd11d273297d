"""Seeded families of hard inputs. Each returns whether the result is correct, and `reliable`."""

import numpy as np
from helpers import degrees_between

import gtm_core
from gtm_core.geometry import apply, exp, rotation_from_vector
from gtm_core.scene import simulations

HALF_IMAGE_PX = np.array([1080, 740])


def _outlier_share(random, maximum=0.99):
    return 1 - 10 ** random.uniform(np.log10(1 - maximum), np.log10(0.5))


def _check_planar(source, target, motion):
    result, translation = gtm_core.estimate_planar_motion(source, target), motion[:3, 3]
    ahead = result.translation @ translation > np.cos(np.radians(10)) * np.linalg.norm(translation)
    return bool(ahead and degrees_between(result.rotation, motion) < 2), result.reliable


def _project(random, points, motion, outliers):
    source, target = (
        each[:, :2] / each[:, 2:] + random.normal(0, 5e-4, (len(points), 2))
        for each in (points, apply(motion, points))
    )
    target[:outliers] = random.uniform((-0.8, -0.4), (0.8, 0.4), (outliers, 2))
    return source, target


def _street_points(random, count):
    rays = np.column_stack([random.uniform((-0.8, -0.4), (0.8, 0.4), (count, 2)), np.ones(count)])
    return rays * random.uniform(4, 25, (count, 1))


def _random_motion(random, length=1.0):
    x, z = length * np.sin(heading := random.uniform(-1, 1)), length * np.cos(heading)
    return exp(np.array([x, 0, -z, 0, random.uniform(-0.3, 0.3), 0]))


def planar_outliers(random):
    return _check_planar(*simulations.planar_matches(random, 2000, _outlier_share(random)))


def planar_narrow(random):
    motion = _random_motion(random)
    outliers = round(1000 * _outlier_share(random))
    return _check_planar(*_project(random, _street_points(random, 1000), motion, outliers), motion)


def planar_standing_or_turning(random):
    """Part of the view moves, like a passing car."""
    motion = _random_motion(random, 0) if random.random() < 0.5 else np.eye(4)
    points, moving = _street_points(random, 600), random.integers(0, 100)
    source, target = _project(random, points, motion, random.integers(0, 300))
    target[600 - moving :] = _project(random, points, _random_motion(random) @ motion, 0)[1][
        600 - moving :
    ]
    return _check_planar(source, target, motion)


def planar_clustered(random):
    points, motion = _street_points(random, 500), _random_motion(random)
    points[400:] = points[-1] + random.normal(0, 10 ** random.uniform(-1.3, 0), (100, 3))
    return _check_planar(*_project(random, points, motion, 400), motion)


def planar_repeats(random):
    points, motion = _street_points(random, 600), _random_motion(random)
    (source, target), other = (
        _project(random, points, each, 200) for each in (motion, _random_motion(random))
    )
    target[400:] = other[1][400:]
    return _check_planar(source, target, motion)


def _check_rigid(source, target, motion):
    result = gtm_core.estimate_rigid_transform(source, target, threshold=0.1)
    near = np.linalg.norm(result.translation - motion[:3, 3]) < 0.3
    return bool(near and degrees_between(result.rotation, motion) < 2), result.reliable


def rigid_outliers(random):
    return _check_rigid(*simulations.rigid_matches(random, 1500, _outlier_share(random)))


def rigid_clustered(random):
    source, target, motion = simulations.rigid_matches(random, 1000, 1.0)
    source[:30] = source[0] + random.normal(0, 10 ** random.uniform(-1.3, 0.3, 3), (30, 3))
    target[:30] = apply(motion, source[:30]) + random.normal(0, 0.03, (30, 3))
    return _check_rigid(source, target, motion)


def rigid_repeats(random):
    count = random.integers(20, 300)
    source, target, motion = simulations.rigid_matches(random, 1000, 1 - count / 1000)
    target[:count] = apply(motion, source[:count] + np.array([2, 0, 0]))
    target[:count] += random.normal(0, 0.02, (count, 3))
    return _check_rigid(source, target, motion)


def rigid_holes(random):
    source, target, motion = simulations.rigid_matches(random, 1000, _outlier_share(random, 0.95))
    source[:300] = target[100:400] = 0
    return _check_rigid(source, target, motion)


def _check_rotation(source, target, rotation, focal):
    result = gtm_core.estimate_rotation_and_focal(source, target, time_limit=5)
    near = degrees_between(result.rotation, rotation) < 2
    return bool(near and not abs(result.focal / focal - 1) > 0.1), result.reliable


def _rotate_pixels(random, source, rotation, focal):
    rays = np.column_stack([source, np.full(len(source), focal)]) @ rotation.T
    return focal * rays[:, :2] / rays[:, 2:] + random.normal(0, 0.4, source.shape)


def rotation_outliers(random):
    return _check_rotation(*simulations.rotation_matches(random, 400, _outlier_share(random, 0.97)))


def rotation_standing_or_slight(random):
    rotation = rotation_from_vector(random.normal(0, 10 ** random.uniform(-5, -1), 3))
    focal = 10 ** random.uniform(2.8, 4)
    return _check_rotation(*simulations.rotation_matches(random, 200, 0.5, focal, rotation))


def rotation_clustered(random):
    source, target, rotation, focal = simulations.rotation_matches(random, 100, 1.0)
    source[:20] = source[0] + random.uniform(-1, 1, (20, 2)) * 10 ** random.uniform(1, 2.3)
    target[:20] = _rotate_pixels(random, source[:20], rotation, focal)
    return _check_rotation(source, target, rotation, focal)


def rotation_repeats(random):
    count, focal = random.integers(20, 80), random.uniform(900, 1500)
    source, target = random.uniform(-HALF_IMAGE_PX, HALF_IMAGE_PX, (2, 200, 2))
    rotations = [rotation_from_vector(random.normal(0, 0.15, 3)) for _ in range(2)]
    for rows, rotation in zip((slice(count), slice(count, 2 * count)), rotations, strict=True):
        target[rows] = _rotate_pixels(random, source[rows], rotation, focal)
    return _check_rotation(source, target, rotations[0], focal)


def rotation_strays(random):
    source, target, rotation, focal = simulations.rotation_matches(random, 200, 0.6)
    target[:20] = random.normal(0, 10 ** random.uniform(3.5, 9), (20, 2))
    return _check_rotation(source, target, rotation, focal)


def _check_linear(a, y, truth):
    fit = gtm_core.fit_linear(a, y, threshold=0.02, bounds=[(-10, 10)] * len(truth))
    return bool(np.abs(fit.coefficients - truth).max() < 0.1), fit.reliable


def linear_outliers(random):
    return _check_linear(*simulations.regression_samples(random, 2, 1000, _outlier_share(random)))


def linear_clustered(random):
    a, y, truth = simulations.regression_samples(random, 2, 300, 1.0)
    a[:60] = a[0] + random.normal(0, 10 ** random.uniform(-3, 0), (60, 2))
    y[:60] = a[:60] @ truth + random.normal(0, 0.005, 60)
    return _check_linear(a, y, truth)


def linear_repeats(random):
    count = random.integers(40, 200)
    a, y, truth = simulations.regression_samples(random, 3, 500, 1 - count / 500)
    y[:count] = a[:count] @ random.normal(size=3) + random.normal(0, 0.005, count)
    return _check_linear(a, y, truth)


FAMILIES = {
    name: family
    for name, family in vars().items()
    if name.startswith(("planar_", "rigid_", "rotation_", "linear_"))
    and family.__module__ == __name__
}


def count_outcomes(family, seeds):
    """The numbers of correct results, of correct and reliable ones, and of wrong yet reliable."""
    correct, reliable = np.array([family(np.random.default_rng(seed)) for seed in seeds]).T
    return int(correct.sum()), int((correct & reliable).sum()), int((~correct & reliable).sum())
