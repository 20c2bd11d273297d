"""The paper's TL-3: a camera that only turns, with an unknown focal length.

Pixels are scaled into the unit disc, but for any strays. The variables are the roll, a shift `s`
and `k = 1 / F^2`; unlike the paper's angles, they cover every roll and have no singularity.

The certified search looks from the view halfway between the two, whose centre lies `s` from each.
Let `z` and `w` be the source and target point, rolled halfway. Their unit rays differ by `s` times
the sum of their depths. That gives a residual which is linear in the shift:

    r = w - z + tau (w + z) - 2 s,    tau = (n_z - n_w) / (n_z + n_w),    n_p^2 = 1 + k |p|^2

Its zero is a weighted mean of `w` and `-z`, so no shift beyond the farthest point need be searched.

The paper's search needs `h(roll) + g(s, k)`. It gets the target point with the roll undone, minus
the projection of `z`. There `s` is the whole shift of the centre, so a turn must stay below 90°.
"""

import math

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.methods import Method
from gtm_core.search.problem import (
    CENTRE,
    HALF,
    HIGH,
    LOW,
    REMAINDER,
    ROUNDING,
    SLOPE,
    VALUE,
    EnclosedProblem,
    Norm,
    SeparableProblem,
)

WIDEST_LENS = 6.0  # as k: 135 degrees across the disc
_WHOLE_SHIFT = 3.0
_OUTLIER = 1e6
_STRIDES = np.array([2 * np.pi, 2, 2, WIDEST_LENS])


def rotation_problem(
    terms: Array, k: float | None, method: Method
) -> EnclosedProblem | SeparableProblem:
    """`terms` is 4 x N: x and y in the source, then in the target."""
    farthest, pi = (
        max(float(np.hypot(terms[::2], terms[1::2]).max(initial=0)), 1.0),
        np.nextafter(np.pi, 4),
    )
    shift = _WHOLE_SHIFT if method == "direct" else farthest * (1 + ROUNDING)
    lens = (0.0, WIDEST_LENS) if k is None else (k, k)
    domain = np.array([(-pi, pi), (-shift, shift), (-shift, shift), lens])
    if method == "direct":
        return SeparableProblem(terms, domain, 2, Norm.MAX, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.MAX, _enclose, strides=_STRIDES)


def search_rotation(
    terms: Array, k: float | None, threshold: float, method: Method, limits: Limits
) -> tuple[Array, Certificate]:
    """Roll, half shift in the source's axes, and k, of least loss."""
    best, certificate = search(rotation_problem(terms, k, method), threshold, limits)
    if method == "direct":
        best[1:3] /= 1 + math.sqrt(1 + best[3] * best[1:3] @ best[1:3])
    else:
        best[1:3] = rotation_from_vector((0, 0, -best[0] / 2))[:2, :2] @ best[1:3]
    return best, certificate


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """With `d = w - z` and `m = w + z` at the centre, a further half roll `a` gives exactly

        r = (d + tau m) cos a - i (m + tau d) sin a - 2 s.

    The slope of tau is `(|z|^2 - |w|^2) / (n_z n_w (n_z + n_w)^2)`. Both factors below are concave
    in k, so its size falls, and ever more slowly. So tau stays on one side of its tangent, and is
    farthest from it at the lower end.

    Rounding: tau, its slope over the box, and its bend are at most one in size, and each is out by
    under 64 roundings, since `k (|z|^2 + |w|^2)` is below their denominator. Everything else is a
    sum of a few such multiples of `d`, `m` and `s`. The allowance is 2048 roundings of their sizes.
    """
    sine, cosine = math.sin(box[CENTRE, 0] / 2), math.cos(box[CENTRE, 0] / 2)
    swing, sag = min(box[HALF, 0] / 2, 1.0), box[HALF, 0] ** 2 / 8  # at least |sin| and 1 - cos
    sx, sy, k = 2 * box[CENTRE, 1], 2 * box[CENTRE, 2], box[CENTRE, 3]
    hx, hy, hk = 2 * box[HALF, 1], 2 * box[HALF, 2], box[HALF, 3]
    least_k, shifts = max(k - hk, 0.0), abs(sx) + abs(sy) + hx + hy
    for i in range(terms.shape[1]):
        z, w = terms[0, i] ** 2 + terms[1, i] ** 2, terms[2, i] ** 2 + terms[3, i] ** 2
        both = math.sqrt((1 + k * z) * (1 + k * w))
        total = 2 + k * (z + w) + 2 * both
        least = 2 + least_k * (z + w) + 2 * math.sqrt((1 + least_k * z) * (1 + least_k * w))
        scale = (z - w) / (total * both * least)
        tangent, slope = k * scale * both * least, hk * scale * least
        bend = 0.5 * (tangent - slope - least_k * scale * both * total)
        out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i] = tangent - bend, slope, bend
    # A loop of its own, as the processor cannot overlap the steps of a single long one.
    for i in range(terms.shape[1]):
        tau, slope, bend = out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i]
        zx, zy, wx, wy = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
        dx, dy = cosine * (wx - zx) + sine * (wy + zy), cosine * (wy - zy) - sine * (wx + zx)
        mx, my = cosine * (wx + zx) + sine * (wy - zy), cosine * (wy + zy) - sine * (wx - zx)
        reach = abs(slope) + abs(bend)
        ux, uy, vx, vy = dx + tau * mx, dy + tau * my, my + tau * dy, -mx - tau * dx
        rounding = 16 * ROUNDING * (abs(dx) + abs(dy) + abs(mx) + abs(my) + shifts)
        on_m, on_d = abs(bend) + reach * sag, reach * swing
        rest_x = 0.5 * abs(ux) * sag + abs(mx) * on_m + abs(dy) * on_d + rounding
        rest_y = 0.5 * abs(uy) * sag + abs(my) * on_m + abs(dx) * on_d + rounding
        rx, ry = ux * (1 - 0.5 * sag) - sx, uy * (1 - 0.5 * sag) - sy
        spread_x = abs(vx) * swing + hx + abs(slope * mx) + rest_x
        spread_y = abs(vy) * swing + hy + abs(slope * my) + rest_y
        # The range is the norm's. The linear part is that of the larger component at the centre.
        first = abs(rx) >= abs(ry)
        sign = math.copysign(1.0, rx if first else ry)
        out[0, VALUE, i] = max(abs(rx), abs(ry))
        out[0, LOW, i] = max(abs(rx) - spread_x, abs(ry) - spread_y, 0.0)
        out[0, HIGH, i] = max(abs(rx) + spread_x, abs(ry) + spread_y)
        out[0, REMAINDER, i] = rest_x if first else rest_y
        out[0, SLOPE, i] = sign * swing * (vx if first else vy)
        out[0, SLOPE + 1, i] = -sign * hx if first else 0.0
        out[0, SLOPE + 2, i] = 0.0 if first else -sign * hy
        out[0, SLOPE + 3, i] = sign * slope * (mx if first else my)


def _inner(terms: Array, box: Array, out: Array) -> None:
    sine, cosine = math.sin(box[CENTRE, 0]), math.cos(box[CENTRE, 0])
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = cosine * terms[2, i] + sine * terms[3, i]
        out[1, VALUE, i] = cosine * terms[3, i] - sine * terms[2, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    """The range of `-(c z + (1 - m / (1 + c)) s) / (1 - m)`; `m = k z.s`, `c^2 = 1 + k s.s`."""
    sx, sy, hx, hy = box[CENTRE, 1], box[CENTRE, 2], box[HALF, 1], box[HALF, 2]
    k0, k1 = max(box[CENTRE, 3] - box[HALF, 3], 0.0), box[CENTRE, 3] + box[HALF, 3]
    c0 = math.sqrt(1 + k0 * (max(abs(sx) - hx, 0.0) ** 2 + max(abs(sy) - hy, 0.0) ** 2))
    c1 = math.sqrt(1 + k1 * ((abs(sx) + hx) ** 2 + (abs(sy) + hy) ** 2))
    for w in range(2):
        s0, s1 = box[CENTRE, 1 + w] - box[HALF, 1 + w], box[CENTRE, 1 + w] + box[HALF, 1 + w]
        for i in range(terms.shape[1]):
            z, dot = terms[w, i], terms[0, i] * sx + terms[1, i] * sy
            radius = abs(terms[0, i]) * hx + abs(terms[1, i]) * hy
            m0, m1 = (
                min(k0 * (dot - radius), k1 * (dot - radius)),
                max(k0 * (dot + radius), k1 * (dot + radius)),
            )
            f0, f1 = 1 - max(m1 / (1 + c0), m1 / (1 + c1)), 1 - min(m0 / (1 + c0), m0 / (1 + c1))
            low = min(c0 * z, c1 * z) + min(f0 * s0, f0 * s1, f1 * s0, f1 * s1)
            high = max(c0 * z, c1 * z) + max(f0 * s0, f0 * s1, f1 * s0, f1 * s1)
            near, far = 1 / max(1 - m1, 1e-12), 1 / max(1 - m0, 1e-12)
            out[w, LOW, i] = _OUTLIER if m0 >= 1 else -max(high * near, high * far)
            out[w, HIGH, i] = _OUTLIER if m0 >= 1 else -min(low * near, low * far)
