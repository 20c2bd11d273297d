"""Where in a floor plan some scans were taken, and whether that is to be trusted."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, apply
from gtm_core.pipelines.laser.floor_plan import FLOOR, WALLS, FloorPlan
from gtm_core.pipelines.laser.placing import THINNED, THRESHOLD, Placement, place, thinned
from gtm_core.pipelines.lidar.icp import Alignment

_MOST_POINTS, _FEWEST_POINTS = 200, 30
_ALONG_BEAMS, _BEAM_SAMPLES = (0, 0.35, 0.7), 0.25  # where a beam must be over floor; per point
_WORST = 0.4  # of the largest loss: room for people and moved furniture
_BLOCKED, _SHORT_BY = 0.3, 0.4  # the share of beams that may cross a wall, so many metres early
_BOXES, _AREA = 1_500_000, 1000.0  # for a map of up to so many square metres of floor
ELSEWHERE = "no place in the map fits the scans"


@dataclass(frozen=True)
class Finding:
    """Poses are `T_grid_scans`."""

    placement: Placement
    doubt: str
    alignment: Alignment | None = None


def box_limit(plan: FloorPlan) -> float:
    return _BOXES * max(plan.square_metres / _AREA, 1)


def find(plan: FloorPlan, starts: Array, ends: Array, threshold: float = 0.0) -> Finding:
    """Takes each beam's start and end as N x 3."""
    chosen = thinned(ends, THINNED, _MOST_POINTS)
    starts, walls = starts[chosen], ends[chosen]
    floor = np.vstack([starts + share * (walls - starts) for share in _ALONG_BEAMS])
    floor = floor[thinned(floor, 3 * THINNED, _BEAM_SAMPLES * len(walls) + 1)]
    layers = np.repeat([WALLS, FLOOR], [len(walls), len(floor)])
    points, threshold = np.vstack([walls, floor]), threshold or max(THRESHOLD, 2 * plan.cell)
    placed = place(plan.field, plan.area, points[:, :2], layers, threshold, _WORST, box_limit(plan))
    if placed.pose is None:
        return Finding(
            placed,
            ELSEWHERE if placed.certificate.certified else f"{ELSEWHERE}, as far as the search got",
        )

    aligned = plan.outline_near(apply(placed.pose, ends)).align(ends, placed.pose, 0.1)
    blocked = plan.blocked(apply(aligned.pose, starts), apply(aligned.pose, walls), _SHORT_BY)
    if blocked.mean() > _BLOCKED:
        doubt = f"{ELSEWHERE}: at the best one, they pass through walls"
    elif placed.rival is not None and not placed.unique:
        doubt = "another place fits about as well; move the robot"
    elif not placed.unique:
        doubt = "the search ended before it could rule out every other place"
    elif len(walls) < _FEWEST_POINTS or aligned.open_directions:
        doubt = "the scans show too little; move the robot"
    else:
        doubt = ""
    return Finding(placed, doubt, aligned)
