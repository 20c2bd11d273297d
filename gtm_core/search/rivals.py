"""Proves that no pose away from a winner fits nearly as well."""

from gtm_core.geometry import Array
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem


def best_rival(
    problem: EnclosedProblem, threshold: float, limits: Limits, around: Array, ceiling: float
) -> tuple[Array | None, Certificate]:
    """The best point outside the box `around`, if one costs less than the ceiling.

    Whether or not there is one, no such point costs less than the certificate's lower bound.
    """
    parts = outside(problem.domain, around)
    if not parts:
        return None, Certificate(ceiling, ceiling, True, 0, 0.0)
    point, certificate = search(problem, threshold, limits, ceiling, parts)
    return point if certificate.cost < ceiling else None, certificate


def outside(domain: Array, hole: Array) -> list[Array]:
    """Boxes that cover the domain but for the hole."""
    parts, rest = [], domain.copy()
    for axis, ends in enumerate(hole.clip(domain[:, :1], domain[:, 1:])):
        for side in 0, 1:
            part = rest.copy()
            part[axis, 1 - side] = ends[side]
            parts += [part] * bool(part[axis, 0] < part[axis, 1])
        rest[axis] = ends
    return parts
