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

import math

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.search.engine import Certificate, Limits, search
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


def rotation_problem(
    terms: Array, k: float | None, method: Method
) -> EnclosedProblem | SeparableProblem:
    """`terms` is 4 x N: x and y in the source, then in the target."""
    max_radius = max(float(np.hypot(terms[::2], terms[1::2]).max(initial=0)), 1.0)
    pi = np.nextafter(np.pi, 4)
    shift = _MAX_WHOLE_SHIFT if method == "direct" else max_radius * (1 + ROUNDING)
    k_range = (0.0, MAX_K) if k is None else (k, k)
    domain = np.array([(-pi, pi), (-shift, shift), (-shift, shift), k_range])
    if method == "direct":
        return SeparableProblem(terms, domain, 2, Norm.MAX, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.MAX, _enclose, strides=_STRIDES)


def search_rotation(
    terms: Array, k: float | None, threshold: float, method: Method, limits: Limits
) -> tuple[Array, Certificate]:
    """The minimiser of the loss: roll, half shift in the source's axes, and k."""
    best, certificate = search(rotation_problem(terms, k, method), threshold, limits)
    if method == "direct":
        best[1:3] /= 1 + math.sqrt(1 + best[3] * best[1:3] @ best[1:3])
    else:
        best[1:3] = rotation_from_vector((0, 0, -best[0] / 2))[:2, :2] @ best[1:3]
    return best, certificate


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """With `d = w - z` and `m = w + z` at the centre, a further half roll `a` gives exactly

        r = (d + tau m) cos a - i (m + tau d) sin a - 2 s.

    The derivative of tau by k is `(|z|^2 - |w|^2) / (n_z n_w (n_z + n_w)^2)`. Both factors of the
    denominator are concave in k, so its magnitude falls, and ever more slowly. So tau stays on one
    side of its tangent, and is farthest from it at the lower end.

    Rounding: tau, its linear change over the box, and its remainder are at most one in magnitude,
    and each is off by under 64 roundings, since `k (|z|^2 + |w|^2)` is below their denominator.
    Everything else is a sum of a few such multiples of `d`, `m` and `s`. The allowance is 2048
    roundings of their magnitudes.
    """
    sine, cosine = math.sin(box[CENTRE, 0] / 2), math.cos(box[CENTRE, 0] / 2)
    # Upper bounds of |sin| and 1 - cos.
    max_sine = min(box[HALF_WIDTH, 0] / 2, 1.0)
    versine = box[HALF_WIDTH, 0] ** 2 / 8
    sx, sy, k = 2 * box[CENTRE, 1], 2 * box[CENTRE, 2], box[CENTRE, 3]
    hx, hy, hk = 2 * box[HALF_WIDTH, 1], 2 * box[HALF_WIDTH, 2], box[HALF_WIDTH, 3]
    min_k, shifts = max(k - hk, 0.0), abs(sx) + abs(sy) + hx + hy
    for i in range(terms.shape[1]):
        z, w = terms[0, i] ** 2 + terms[1, i] ** 2, terms[2, i] ** 2 + terms[3, i] ** 2
        norm_product = math.sqrt((1 + k * z) * (1 + k * w))
        denominator = 2 + k * (z + w) + 2 * norm_product
        min_denominator = 2 + min_k * (z + w) + 2 * math.sqrt((1 + min_k * z) * (1 + min_k * w))
        scale = (z - w) / (denominator * norm_product * min_denominator)
        tangent, d_tau = k * scale * norm_product * min_denominator, hk * scale * min_denominator
        tau_remainder = 0.5 * (tangent - d_tau - min_k * scale * norm_product * denominator)
        out[0, VALUE, i], out[0, LOW, i] = tangent - tau_remainder, d_tau
        out[0, HIGH, i] = tau_remainder
    # A loop of its own, as the processor cannot overlap the steps of a single long one.
    for i in range(terms.shape[1]):
        tau, d_tau, tau_remainder = out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i]
        zx, zy, wx, wy = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
        dx, dy = cosine * (wx - zx) + sine * (wy + zy), cosine * (wy - zy) - sine * (wx + zx)
        mx, my = cosine * (wx + zx) + sine * (wy - zy), cosine * (wy + zy) - sine * (wx - zx)
        tau_radius = abs(d_tau) + abs(tau_remainder)
        ux, uy, vx, vy = dx + tau * mx, dy + tau * my, my + tau * dy, -mx - tau * dx
        rounding = 16 * ROUNDING * (abs(dx) + abs(dy) + abs(mx) + abs(my) + shifts)
        m_weight, d_weight = abs(tau_remainder) + tau_radius * versine, tau_radius * max_sine
        remainder_x = 0.5 * abs(ux) * versine + abs(mx) * m_weight + abs(dy) * d_weight + rounding
        remainder_y = 0.5 * abs(uy) * versine + abs(my) * m_weight + abs(dx) * d_weight + rounding
        rx, ry = ux * (1 - 0.5 * versine) - sx, uy * (1 - 0.5 * versine) - sy
        radius_x = abs(vx) * max_sine + hx + abs(d_tau * mx) + remainder_x
        radius_y = abs(vy) * max_sine + hy + abs(d_tau * my) + remainder_y
        # The interval is the norm's. The linear model is that of the centre's larger component.
        x_larger = abs(rx) >= abs(ry)
        sign = math.copysign(1.0, rx if x_larger else ry)
        out[0, VALUE, i] = max(abs(rx), abs(ry))
        out[0, LOW, i] = max(abs(rx) - radius_x, abs(ry) - radius_y, 0.0)
        out[0, HIGH, i] = max(abs(rx) + radius_x, abs(ry) + radius_y)
        out[0, REMAINDER, i] = remainder_x if x_larger else remainder_y
        out[0, JACOBIAN, i] = sign * max_sine * (vx if x_larger else vy)
        out[0, JACOBIAN + 1, i] = -sign * hx if x_larger else 0.0
        out[0, JACOBIAN + 2, i] = 0.0 if x_larger else -sign * hy
        out[0, JACOBIAN + 3, i] = sign * d_tau * (mx if x_larger else my)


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
