"""The search for the second best solution, which can prove that the best is unique."""

from gtm_core.geometry import Array
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem


def search_second_best(
    problem: EnclosedProblem, threshold: float, limits: Limits, excluded: Array, ceiling: float
) -> tuple[Array | None, Certificate]:
    """The best point outside the box `excluded`, if one costs less than the ceiling.

    Whether or not there is one, no such point costs less than the certificate's lower bound.
    """
    boxes = box_difference(problem.domain, excluded)
    if not boxes:
        return None, Certificate(ceiling, ceiling, True, 0, 0.0)
    point, certificate = search(problem, threshold, limits, ceiling, boxes)
    return point if certificate.cost < ceiling else None, certificate


def box_difference(domain: Array, excluded: Array) -> list[Array]:
    """Boxes that cover the domain except for the excluded box."""
    boxes, rest = [], domain.copy()
    for axis, ends in enumerate(excluded.clip(domain[:, :1], domain[:, 1:])):
        for side in 0, 1:
            box = rest.copy()
            box[axis, 1 - side] = ends[side]
            boxes += [box] * bool(box[axis, 0] < box[axis, 1])
        rest[axis] = ends
    return boxes
