"""The paper's TL-3: a purely rotating camera, with an unknown focal length.

Pixels are scaled into the unit disc, except for stray ones. The variables are the roll, an image
shift `s` and `k = 1 / F^2`. Unlike the paper's angles, they cover every roll and have no
singularity.

The certified search looks from the view halfway between the two, whose centre lies `s` from each.
Let `z` and `w` be the source and target point, rolled halfway. Their unit rays differ by `s` times
the sum of their depths. That gives a residual which is linear in the shift:

    r = w - z + tau (w + z) - 2 s,    tau = (n_z - n_w) / (n_z + n_w),    n_p^2 = 1 + k |p|^2

Its zero is a weighted mean of `w` and `-z`, so no shift beyond the farthest point need be searched.

The paper's search needs `h(roll) + g(s, k)`. It gets the target point with the roll undone, minus
the projection of `z`. There `s` is the whole shift of the centre, so the pan must stay below 90°.
"""

import cmath
import math
from typing import Any

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import helper
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.fused import (
    MAGNITUDE,
    THRESHOLD,
    Totals,
    add_derivative,
    add_term,
    relative_rounding,
    store_derivative,
)
from gtm_core.search.methods import Method
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    HIGH,
    JACOBIAN,
    LOW,
    REMAINDER,
    ROUNDING,
    VALUE,
    EnclosedProblem,
    Norm,
    SeparableProblem,
)

MAX_K = 6.0  # the widest lens: 135 degrees across the disc
_MAX_WHOLE_SHIFT = 3.0  # in the paper's search
_BEHIND_CAMERA_RESIDUAL = 1e6
_STRIDES = np.array([2 * np.pi, 2, 2, MAX_K])
_SLOT_MULTIPLIER = 1e6 * math.pi  # spreads the ranges of k over the cache


def squared_radii(terms: Array) -> Array:
    """2 x N: of the source points and of the target points."""
    squares = terms * terms
    return squares[::2] + squares[1::2]


def rotation_problem(
    terms: Array, k: float | None, method: Method
) -> EnclosedProblem | SeparableProblem:
    """`terms` is 4 x N: x and y in the source, then in the target."""
    max_radius = math.sqrt(squared_radii(terms).max(initial=1))
    pi = math.nextafter(math.pi, 4)
    shift = _MAX_WHOLE_SHIFT if method == "direct" else max_radius * (1 + ROUNDING)
    k_range = (0.0, MAX_K) if k is None else (k, k)
    domain = np.array([(-pi, pi), (-shift, shift), (-shift, shift), k_range])
    if method == "direct":
        return SeparableProblem(terms, domain, 2, Norm.MAX, _inner, _outer)
    return EnclosedProblem(
        terms, domain, 1, Norm.MAX, _enclose, strides=_STRIDES, fused=_bound, cached_rows=3
    )


def search_rotation(
    terms: Array, k: float | None, threshold: float, method: Method, limits: Limits
) -> tuple[Array, Certificate]:
    """The minimiser of the loss: roll, half shift in the source's axes, and k."""
    best, certificate = search(rotation_problem(terms, k, method), threshold, limits)
    if method == "direct":
        best[1:3] /= 1 + math.sqrt(1 + best[3] * best[1:3] @ best[1:3])
    else:
        shift = complex(best[1], best[2]) * cmath.exp(-0.5j * best[0])
        best[1], best[2] = shift.real, shift.imag
    return best, certificate


@helper
def _enclose_tau(terms: Array, box: Array, rows: Array) -> None:
    """Writes tau's value, its linear change over the range of k, and its remainder to three rows.

    The derivative of tau by k is `(|z|^2 - |w|^2) / (n_z n_w (n_z + n_w)^2)`. Both factors of the
    denominator are concave in k, so its magnitude falls, and ever more slowly. So tau stays on one
    side of its tangent, and is farthest from it at the lower end.

    All three are at most one in magnitude. Each is off by under 64 roundings of float64, since
    `k (|z|^2 + |w|^2)` is below their denominator.
    """
    k, hk = box[CENTRE, 3], box[HALF_WIDTH, 3]
    min_k = max(k - hk, 0.0)
    for i in range(terms.shape[1]):
        zx, zy, wx, wy = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
        z, w = zx * zx + zy * zy, wx * wx + wy * wy
        norm_product = math.sqrt((1 + k * z) * (1 + k * w))
        denominator = 2 + k * (z + w) + 2 * norm_product
        min_denominator = 2 + min_k * (z + w) + 2 * math.sqrt((1 + min_k * z) * (1 + min_k * w))
        scale = (z - w) / (denominator * norm_product * min_denominator)
        tangent, d_tau = k * scale * norm_product * min_denominator, hk * scale * min_denominator
        remainder = 0.5 * (tangent - d_tau - min_k * scale * norm_product * denominator)
        rows[0, i], rows[1, i], rows[2, i] = tangent - remainder, d_tau, abs(remainder)


@helper
def _cache_slot(terms: Array, box: Array, cache: Array) -> tuple[int, bool]:
    """The slot for this range of k and this precision, and whether it held another until now."""
    k, hk = box[CENTRE, 3], box[HALF_WIDTH, 3]
    slot = int(min(k + hk / 3, MAX_K) * _SLOT_MULTIPLIER) % len(cache)
    key = cache[slot, 0]
    is_new = (key[0] != k) | (key[1] != hk) | (key[2] != terms.itemsize)
    key[0], key[1], key[2] = k, hk, terms.itemsize
    return slot, is_new


@helper
def _box_factors(terms: Array, box: Array) -> tuple[Any, Any, Any, Any]:
    """With `d = w - z` and `m = w + z` at the centre, a further half roll `a` gives exactly

        r = (d + tau m) cos a - i (m + tau d) sin a - 2 s.

    Rounding: the parts of d and m are sums of four products. They take 6 roundings, and their
    majorant is the term's magnitude M. An end of the interval is a sum of ten products, each with
    at most 12 roundings, which makes 21. With tau and its two companions at most one, the majorant
    is `(4 + 4 sin a + 3 (1 - cos a)) M` plus the shift's size and half-width. In float64, the
    errors of tau add 64 roundings of less than that.
    """
    half_roll, half_width = box[CENTRE, 0] / 2, box[HALF_WIDTH, 0] / 2
    max_sine, versine = min(half_width, 1.0), 0.5 * half_width * half_width
    sx, sy = 2 * box[CENTRE, 1], 2 * box[CENTRE, 2]
    hx, hy = 2 * box[HALF_WIDTH, 1], 2 * box[HALF_WIDTH, 2]
    rounding = relative_rounding(terms) * (4 + 4 * max_sine + 3 * versine)
    shift_rounding = relative_rounding(terms) * (max(abs(sx), abs(sy)) + max(hx, hy))
    real = terms.dtype.type
    return (
        (real(math.sin(half_roll)), real(math.cos(half_roll)), real(sx), real(sy)),
        (real(max_sine), real(hx), real(hy)),
        (real(versine), real(0.5 * versine), real(1 - 0.5 * versine)),
        (real(rounding), real(shift_rounding)),
    )


@helper
def _enclose_term(terms: Array, taus: Array, i: int, magnitude: float, factors: Any) -> Any:
    """The norm's enclosure. Then the centre's larger component, and its derivatives."""
    (sine, cosine, sx, sy), (max_sine, hx, hy), (versine, half_versine, mean_cosine), _ = factors
    tau, d_tau, tau_remainder = taus[0, i], taus[1, i], taus[2, i]
    zx, zy, wx, wy = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
    dx, dy = cosine * (wx - zx) + sine * (wy + zy), cosine * (wy - zy) - sine * (wx + zx)
    mx, my = cosine * (wx + zx) + sine * (wy - zy), cosine * (wy + zy) - sine * (wx - zx)
    ux, uy, vx, vy = dx + tau * mx, dy + tau * my, my + tau * dy, -mx - tau * dx
    tau_radius, rounding = abs(d_tau) + tau_remainder, magnitude * factors[3][0] + factors[3][1]
    m_weight, d_weight = tau_remainder + tau_radius * versine, tau_radius * max_sine
    remainder_x = abs(ux) * half_versine + abs(mx) * m_weight + abs(dy) * d_weight + rounding
    remainder_y = abs(uy) * half_versine + abs(my) * m_weight + abs(dx) * d_weight + rounding
    rx, ry = ux * mean_cosine - sx, uy * mean_cosine - sy
    radius_x = abs(vx) * max_sine + hx + abs(d_tau) * abs(mx) + remainder_x
    radius_y = abs(vy) * max_sine + hy + abs(d_tau) * abs(my) + remainder_y
    low = max(abs(rx) - radius_x, abs(ry) - radius_y)
    high = max(abs(rx) + radius_x, abs(ry) + radius_y)
    zero, one = terms.dtype.type(0), terms.dtype.type(1)
    if abs(rx) >= abs(ry):
        return (abs(rx), low, high, remainder_x), rx, (vx, -one, zero, d_tau * mx)
    return (abs(ry), low, high, remainder_y), ry, (vy, zero, -one, d_tau * my)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    factors, rows = _box_factors(terms, box), out[0]
    max_sine, hx, hy = factors[1]
    _enclose_tau(terms, box, rows)
    for i in range(terms.shape[1]):
        magnitude = abs(terms[0, i]) + abs(terms[1, i]) + abs(terms[2, i]) + abs(terms[3, i])
        enclosure, larger, (roll, x, y, k) = _enclose_term(terms, rows, i, magnitude, factors)
        rows[VALUE, i], low, rows[HIGH, i], rows[REMAINDER, i] = enclosure
        rows[LOW, i], sign = max(low, 0.0), math.copysign(1.0, larger)
        rows[JACOBIAN, i], rows[JACOBIAN + 1, i] = sign * max_sine * roll, sign * hx * x
        rows[JACOBIAN + 2, i], rows[JACOBIAN + 3, i] = sign * hy * y, sign * k


def _bound(terms: Array, exact: Array, box: Array, per_variable: Array, cache: Array) -> Totals:
    slot, is_new = _cache_slot(terms, box, cache)  # tau takes all the roots, and boxes share it
    taus = cache[slot][1:].view(terms.dtype)
    if is_new:
        _enclose_tau(exact, box, taus)
    factors, zero = _box_factors(terms, box), terms.dtype.type(0)
    totals = zero, zero, zero, zero
    roll = x = y = k = zero, zero
    for i in range(terms.shape[1]):
        enclosure, larger, derivatives = _enclose_term(terms, taus, i, terms[MAGNITUDE, i], factors)
        totals, chord = add_term(totals, enclosure, terms[THRESHOLD, i])
        roll = add_derivative(roll, chord, larger, derivatives[0])
        x = add_derivative(x, chord, larger, derivatives[1])
        y = add_derivative(y, chord, larger, derivatives[2])
        k = add_derivative(k, chord, larger, derivatives[3])
    max_sine, hx, hy = factors[1]
    store_derivative(per_variable, 0, roll, max_sine)
    store_derivative(per_variable, 1, x, hx)
    store_derivative(per_variable, 2, y, hy)
    store_derivative(per_variable, 3, k, 1.0)
    return totals


def _inner(terms: Array, box: Array, out: Array) -> None:
    sine, cosine = math.sin(box[CENTRE, 0]), math.cos(box[CENTRE, 0])
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = cosine * terms[2, i] + sine * terms[3, i]
        out[1, VALUE, i] = cosine * terms[3, i] - sine * terms[2, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    """The range of `-(c z + (1 - m / (1 + c)) s) / (1 - m)`; `m = k z.s`, `c^2 = 1 + k s.s`."""
    sx, sy, hx, hy = box[CENTRE, 1], box[CENTRE, 2], box[HALF_WIDTH, 1], box[HALF_WIDTH, 2]
    k0, k1 = max(box[CENTRE, 3] - box[HALF_WIDTH, 3], 0.0), box[CENTRE, 3] + box[HALF_WIDTH, 3]
    c0 = math.sqrt(1 + k0 * (max(abs(sx) - hx, 0.0) ** 2 + max(abs(sy) - hy, 0.0) ** 2))
    c1 = math.sqrt(1 + k1 * ((abs(sx) + hx) ** 2 + (abs(sy) + hy) ** 2))
    for w in range(2):
        s0 = box[CENTRE, 1 + w] - box[HALF_WIDTH, 1 + w]
        s1 = box[CENTRE, 1 + w] + box[HALF_WIDTH, 1 + w]
        for i in range(terms.shape[1]):
            z, dot = terms[w, i], terms[0, i] * sx + terms[1, i] * sy
            radius = abs(terms[0, i]) * hx + abs(terms[1, i]) * hy
            m0 = min(k0 * (dot - radius), k1 * (dot - radius))
            m1 = max(k0 * (dot + radius), k1 * (dot + radius))
            f0, f1 = 1 - max(m1 / (1 + c0), m1 / (1 + c1)), 1 - min(m0 / (1 + c0), m0 / (1 + c1))
            low = min(c0 * z, c1 * z) + min(f0 * s0, f0 * s1, f1 * s0, f1 * s1)
            high = max(c0 * z, c1 * z) + max(f0 * s0, f0 * s1, f1 * s0, f1 * s1)
            near, far = 1 / max(1 - m1, 1e-12), 1 / max(1 - m0, 1e-12)
            out[w, LOW, i] = _BEHIND_CAMERA_RESIDUAL if m0 >= 1 else -max(high * near, high * far)
            out[w, HIGH, i] = _BEHIND_CAMERA_RESIDUAL if m0 >= 1 else -min(low * near, low * far)
