"""The factors of the landmarks: where each was seen next, and how near it was measured to be.

A sighting follows a landmark over one step. Each starts from the pixel where the last one ended,
as the tracker does, so their errors are independent. What they share is the landmark's depth.
Inverse depths are called nearness here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.motion import calibration as entries
from gtm_core.runtime.jit import fast_jit, inlined

SIGHTING = np.dtype(
    [
        ("landmark", "i8"),
        ("step", "i8"),
        ("start", "f8", 2),  # normalised image points
        ("end", "f8", 2),
        ("sharpness", "f8", 3),  # xx, xy and yy of the symmetric matrix that whitens their error
        ("say", "f8"),  # its weight
        ("measured", "f8", 2),  # the metric nearness at the start and at the end
        ("trust", "f8", 2),  # one over their deviations; zero if there is none
        ("prior", "f8"),  # the nearness at the start, by all that came before
        ("prior_deviation", "f8"),
        ("teaches_lens", "f8", 2),  # one or zero, for the focal length and the radial term
        # The solver writes these.
        ("nearness", "f8"),
        ("end_nearness", "f8"),
        ("end_deviation", "f8"),
        ("error", "f8"),  # in deviations
        ("depth_error", "f8"),
    ]
)
WIDTH = 3.0  # deviations at which a sighting keeps a quarter of its weight
INLIER = 3.5  # deviations
FEW = 20  # sightings, which are the least that place a frame
_SLIDE = 0.01  # relative error that a step adds to a nearness, as its pixel slides over the surface
_CALIBRATION, _SCALE = entries.SIZE, entries.SCALE
_FOCAL, _RADIAL = entries.FOCAL, entries.RADIAL
_DISPARITY, _SHAPES = entries.DISPARITY.start, entries.DISPARITY.stop - entries.DISPARITY.start
_LONGEST_ROW = 40


def joined(parts: list[Array]) -> Array:
    """As `np.concatenate`, which takes a millisecond over records."""
    return np.frombuffer(bytearray().join(part.data for part in parts), SIGHTING)


def hand_on(earlier: Array, later: Array) -> None:
    """Give the later sightings their priors from the earlier ones of the same landmarks."""
    _, old, new = np.intersect1d(earlier["landmark"], later["landmark"], True, True)
    nearness = earlier["end_nearness"][old]
    later["prior"][new] = later["nearness"][new] = nearness
    later["prior_deviation"][new] = np.hypot(earlier["end_deviation"][old], _SLIDE * nearness)


@fast_jit
def add_landmarks(
    sightings: Array,
    order: Array,
    steps: Array,
    calibration: Array,
    per_pixel: float,
    width: float,
    system: Array,
    common: Array,
) -> float:
    """Fit each landmark's nearness, add its factors to the system, and eliminate it again.

    The system's columns are the calibration, six for each step, the landmark, and the residual;
    only its lower triangle is written. `order` lists the sightings by landmark, then by step.
    `per_pixel` is the nearness that a pixel of disparity stands for. `common` gets the slopes of
    the relative change that all nearnesses in the last view share. Returns the cost.
    """
    own = len(system) - 2
    columns, values = np.empty(_LONGEST_ROW, np.uint64), np.empty(_LONGEST_ROW)
    climbs = np.empty(len(steps))  # the nearness's slopes along the optical axis of each step
    to_metric, softness = math.exp(-calibration[_SCALE]), 1 / (width * width)
    cost, mass, first = 0.0, 1e-12, 0
    common[:] = 0
    while first < len(order):
        head, count = sightings[order[first]], 1
        while (
            first + count < len(order) and sightings[order[first + count]].landmark == head.landmark
        ):
            count += 1
        firmness, along = 1 / head.prior_deviation**2, _CALIBRATION + 6 * head.step + 2

        # First the landmark alone moves to where the steps now put it.
        near, slope = head.nearness, 1.0
        stiffness, pull = firmness, firmness * (near - head.prior)
        for view in range(count + 1):
            seen, side = sightings[order[first + max(view - 1, 0)]], min(view, 1)
            if view:
                ray = _projected(seen, steps, near, calibration)
                weight = slope / (1 + ray.square * softness)
                stiffness += weight * slope * (ray.lean_u**2 + ray.lean_v**2)
                pull += weight * (ray.lean_u * ray.error_u + ray.lean_v * ray.error_v)
                near, slope = ray.near, slope * ray.shrink
            if seen.trust[side]:
                error = _depth_error(seen, side, near * to_metric, calibration, per_pixel)
                lean = slope * to_metric * seen.trust[side]
                weight = lean / (1 + error * error * softness)
                stiffness, pull = stiffness + weight * lean, pull + weight * error
        near, slope = max(head.nearness - pull / stiffness, 0.0), 1.0

        system[own, own], system[own + 1, own] = firmness, firmness * (near - head.prior)
        cost += firmness * (near - head.prior) ** 2
        for view in range(count + 1):
            seen, side = sightings[order[first + max(view - 1, 0)]], min(view, 1)
            if view:
                ray = _projected(seen, steps, near, calibration)
                weight = 1 / (1 + ray.square * softness)
                seen.nearness, seen.end_nearness, seen.error = near, ray.near, math.sqrt(ray.square)
                u, v, near, cost = ray.u, ray.v, ray.near, cost + seen.say * ray.square * weight
                of_u = near, 0.0, -u * near, -u * v, 1 + u * u, -v
                of_v = 0.0, near, -v * near, -1 - v * v, u * v, u
                for axis in range(2):
                    lean, error = (ray.lean_v, ray.error_v) if axis else (ray.lean_u, ray.error_u)
                    on_u, on_v = seen.sharpness[axis], seen.sharpness[axis + 1]
                    for k in range(2):
                        columns[k] = _FOCAL + k
                        values[k] = seen.teaches_lens[k] * (
                            on_u * ray.lens_u[k] + on_v * ray.lens_v[k]
                        )
                    for k in range(view - 1):
                        columns[2 + k], values[2 + k] = along + 6 * k, lean * climbs[k]
                    for k in range(6):
                        columns[view + 1 + k] = _CALIBRATION + 6 * seen.step + k
                        values[view + 1 + k] = on_u * of_u[k] + on_v * of_v[k]
                    _add_row(
                        system, columns, values, view + 7, lean * slope, error, seen.say * weight**2
                    )
                slope, climbs[view - 1] = slope * ray.shrink, -near * near
                for k in range(view - 1):
                    climbs[k] *= ray.shrink
            if seen.trust[side]:
                error = _depth_error(seen, side, near * to_metric, calibration, per_pixel)
                weight, lean = 1 / (1 + error * error * softness), to_metric * seen.trust[side]
                seen.depth_error, cost = abs(error), cost + seen.say * error * error * weight
                size, shapes = 1 + _SHAPES * (per_pixel > 0), _shapes(seen, side)
                columns[0], values[0] = _SCALE, -near * lean
                for k in range(size - 1):
                    columns[k + 1] = _DISPARITY + k
                    values[k + 1] = -per_pixel * shapes[k] * seen.trust[side]
                for k in range(view):
                    columns[size + k], values[size + k] = along + 6 * k, lean * climbs[k]
                _add_row(
                    system, columns, values, size + view, lean * slope, error, seen.say * weight**2
                )

        tail, stiffness, share = sightings[order[first + count - 1]], system[own, own], 0.0
        tail.end_deviation = abs(slope) / math.sqrt(stiffness)
        if tail.step == len(steps) - 1:
            share = near / tail.end_deviation**2
            mass += share * near
            for k in range(count):
                common[along + 6 * k] += share * climbs[k]
        for k in range(own - 1, -1, -1):
            if system[own, k] and head.nearness > 0:  # one held at infinity is no variable
                ratio = system[own, k] / stiffness
                for j in range(k + 1):
                    system[k, j] -= ratio * system[own, j]
                system[own + 1, k] -= ratio * system[own + 1, own]
                common[k] -= share * slope * ratio
            system[own, k] = 0
        first += count
    system[own, own], system[own + 1, own] = 1, 0
    for k in range(len(common)):
        common[k] /= mass
    return cost


class _Ray(NamedTuple):
    """A landmark as the end of a step should see it."""

    u: float
    v: float
    near: float
    shrink: float  # the slope of that nearness in the one at the start
    error_u: float  # whitened
    error_v: float
    square: float
    lean_u: float  # the errors' slopes in the nearness at the start
    lean_v: float
    lens_u: tuple[float, float]  # the plain errors' slopes in the focal length and the radial term
    lens_v: tuple[float, float]


@inlined
def _projected(seen: Any, steps: Array, near: float, calibration: Array) -> _Ray:
    i = seen.step
    reach = seen.start[0] ** 2 + seen.start[1] ** 2
    end_reach = seen.end[0] ** 2 + seen.end[1] ** 2
    lens = 1 + calibration[_FOCAL] + calibration[_RADIAL] * reach
    end_lens = 1 + calibration[_FOCAL] + calibration[_RADIAL] * end_reach
    x, y = lens * seen.start[0], lens * seen.start[1]
    tx, ty, tz = steps[i, 0, 3], steps[i, 1, 3], steps[i, 2, 3]
    per_z = 1 / max(steps[i, 2, 0] * x + steps[i, 2, 1] * y + steps[i, 2, 2] + near * tz, 0.05)
    u = (steps[i, 0, 0] * x + steps[i, 0, 1] * y + steps[i, 0, 2] + near * tx) * per_z
    v = (steps[i, 1, 0] * x + steps[i, 1, 1] * y + steps[i, 1, 2] + near * ty) * per_z
    a, b, c = seen.sharpness[0], seen.sharpness[1], seen.sharpness[2]
    off_u = u - end_lens * seen.end[0]
    off_v = v - end_lens * seen.end[1]
    du = (tx - u * tz) * per_z
    dv = (ty - v * tz) * per_z
    error_u, error_v = a * off_u + b * off_v, b * off_u + c * off_v
    shrink, square = (1 - near * per_z * tz) * per_z, error_u**2 + error_v**2
    # The lens moves the start, and with it the projection, outwards. It does the same to the end.
    outwards = steps[i, 2, 0] * x + steps[i, 2, 1] * y
    out_u = (steps[i, 0, 0] * x + steps[i, 0, 1] * y - u * outwards) * per_z
    out_v = (steps[i, 1, 0] * x + steps[i, 1, 1] * y - v * outwards) * per_z
    own = u * u + v * v
    return _Ray(
        u,
        v,
        near * per_z,
        shrink,
        error_u,
        error_v,
        square,
        a * du + b * dv,
        b * du + c * dv,
        (out_u - u, out_u * reach - u * own),
        (out_v - v, out_v * reach - v * own),
    )


@inlined
def _shapes(seen: Any, side: int) -> tuple[float, ...]:
    """What errors of a stereo rig's centre, focal length and yaw do to a disparity."""
    x = seen.end[0] if side else seen.start[0]
    return 1.0, x, x * x


@inlined
def _depth_error(seen: Any, side: int, near: float, calibration: Array, per_pixel: float) -> float:
    shapes, bias = _shapes(seen, side), 0.0
    for k in range(_SHAPES):
        bias += shapes[k] * calibration[_DISPARITY + k]
    return (near - seen.measured[side] - per_pixel * bias) * seen.trust[side]


@inlined
def _add_row(
    system: Array,
    columns: Array,
    values: Array,
    size: int,
    lean: float,
    error: float,
    weight: float,
) -> None:
    """One residual, with its slopes in these rising columns, and `lean` in the landmark's."""
    columns[size], values[size] = len(system) - 2, lean
    columns[size + 1], values[size + 1] = len(system) - 1, error
    for k in range(size + 2):
        row, weighted = columns[k], weight * values[k]
        for j in range(k + 1):
            system[row, columns[j]] += weighted * values[j]
