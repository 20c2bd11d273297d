"""Searches two clouds in one way after another, until a pose holds."""

import numpy as np

from gtm_core.pipelines.lidar.cloud import Pyramid
from gtm_core.pipelines.lidar.contest import Contest, Levels, Verdict
from gtm_core.settings.groups import RegistrationParameters

Z_UP: Levels = np.eye(4), np.eye(4)
_BOXES = 250_000
_COARSER = 1.0, 1.6, 2.5  # times the voxel. Where detail differs, as in leaves, the shape may not.


def searched(
    source: Pyramid,
    target: Pyramid,
    voxel: float,
    parameters: RegistrationParameters,
    levels: Levels | None = None,
    prove: bool = False,
) -> Verdict:
    """With `prove`, a pose holds only once a level search has ruled out every other place."""
    contest = Contest(
        source.at(voxel), target.at(voxel), parameters, _BOXES, prove or parameters.level
    )

    def by_size(way: Levels | None) -> Verdict:
        for size in (voxel * factor for factor in _COARSER):
            if (verdict := contest.search(source.at(size), target.at(size), way)).settled:
                break
        return verdict

    for way in ways_to_search(parameters, levels):
        if (verdict := by_size(way)).settled:
            return verdict
    if verdict.best is None or parameters.level:
        return verdict
    # Pruning may have lost the true matches, and a level search needs none.
    return by_size(contest.levels_by(verdict.best.pose))


def ways_to_search(
    parameters: RegistrationParameters, levels: Levels | None
) -> list[Levels | None]:
    """`levels` may be wrong, as on a kerb. None stands for the search that needs none."""
    if parameters.level:
        return [Z_UP]
    return [levels, None] if levels else [None]
