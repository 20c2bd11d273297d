"""The paper's TL-3: a camera that only turns, with an unknown focal length.

Pixels are scaled into the unit disc. The variables are the roll `d`, a shift `s` and `k = 1 / F^2`;
unlike the paper's angles, they cover every roll and have no singularity.

The certified search looks from the view halfway between the two, whose centre lies `s` from each.
There the variables hardly interact. With the source point `z` and target point `w` rolled halfway,

    r = (w - s) (1 - k z.s) - (z + s) (1 + k w.s)

That is a polynomial, and all views that overlap have `|s| <= 1`. A match counts as an outlier
unless both brackets are positive, that is, unless it lies in front of the halfway view.

The paper's search needs `h(d) + g(s, k)`. It gets the target point with the roll undone, minus the
projection of `z`. There `s` is the whole shift of the centre, so a turn must stay below 90 degrees.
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


def rotation_problem(
    terms: Array, k: float | None, method: Method
) -> EnclosedProblem | SeparableProblem:
    """`terms` is 4 x N: x and y in the source, then in the target."""
    shift, pi = _WHOLE_SHIFT if method == "direct" else 1.0, np.nextafter(np.pi, 4)
    lens = (0.0, WIDEST_LENS) if k is None else (k, k)
    domain = np.array([(-pi, pi), (-shift, shift), (-shift, shift), lens])
    if method == "direct":
        return SeparableProblem(terms, domain, 2, Norm.MAX, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.MAX, _enclose)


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
    """Carries each factor's value, slopes, remainder and radius through the products.

    For `x y`, the remainder is `|x| rem(y) + |y| rem(x) + radius(x) radius(y)`.
    """
    sine, cosine = math.sin(box[CENTRE, 0] / 2), math.cos(box[CENTRE, 0] / 2)
    swing, sag = min(box[HALF, 0] / 2, 1.0), box[HALF, 0] ** 2 / 8
    sx, sy, k = box[CENTRE, 1], box[CENTRE, 2], box[CENTRE, 3]
    hx, hy, hk = box[HALF, 1], box[HALF, 2], box[HALF, 3]
    rounding = 64 * ROUNDING * (1 + k + hk)  # no point or shift is longer than two

    def bracket(x: float, y: float) -> tuple[float, ...]:
        """For a point that rolls: the radii of x and y; its product with s, and that product's
        slope in roll; the remainder and radius of k times the product.
        """
        radius_x, radius_y = abs(y) * swing + abs(x) * sag, abs(x) * swing + abs(y) * sag
        dot, by_roll = x * sx + y * sy, (x * sy - y * sx) * swing
        rest = abs(dot) * sag + radius_x * hx + radius_y * hy
        radius = abs(by_roll) + abs(x) * hx + abs(y) * hy + rest
        return (
            radius_x,
            radius_y,
            dot,
            by_roll,
            k * rest + hk * radius,
            (k + hk) * radius + hk * abs(dot),
        )

    for i in range(terms.shape[1]):
        zx, zy = (
            cosine * terms[0, i] - sine * terms[1, i],
            cosine * terms[1, i] + sine * terms[0, i],
        )
        wx, wy = (
            cosine * terms[2, i] + sine * terms[3, i],
            cosine * terms[3, i] - sine * terms[2, i],
        )
        zx_radius, zy_radius, zs, zs_roll, a_rest, a_radius = bracket(zx, zy)
        wx_radius, wy_radius, ws, ws_roll, b_rest, b_radius = bracket(wx, wy)
        a, b = 1 - k * zs, 1 + k * ws
        px, py, qx, qy = zx + sx, zy + sy, wx - sx, wy - sy
        rx, ry = qx * a - px * b, qy * a - py * b
        # The component that is larger at the centre. It alone gives a lower bound of the norm.
        first = abs(rx) >= abs(ry)
        value, p, q = (rx, px, qx) if first else (ry, py, qy)
        z, z_turn, z_radius = (zx, -zy, zx_radius + hx) if first else (zy, zx, zy_radius + hy)
        w, w_turn, w_radius = (wx, -wy, wx_radius + hx) if first else (wy, wx, wy_radius + hy)
        roll = k * (p * ws_roll - q * zs_roll) - swing * (w_turn * a + z_turn * b)
        x = -hx * ((a + b if first else 0.0) + k * (q * zx + p * wx))
        y = -hy * ((0.0 if first else a + b) + k * (q * zy + p * wy))
        lens = -hk * (q * zs + p * ws)
        rest = abs(q) * a_rest + abs(a * w) * sag + w_radius * a_radius + rounding
        rest += abs(p) * b_rest + abs(b * z) * sag + z_radius * b_radius
        spread = abs(roll) + abs(x) + abs(y) + abs(lens) + rest
        value += _OUTLIER + 2 * spread if min(a + a_radius, b + b_radius) < -rounding else 0.0
        out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i] = value, value - spread, value + spread
        out[0, REMAINDER, i], out[0, SLOPE, i], out[0, SLOPE + 1, i] = rest, roll, x
        out[0, SLOPE + 2, i], out[0, SLOPE + 3, i] = y, lens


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
