"""Searches two clouds with ever fewer assumptions, until a pose passes verification."""

import math

import numpy as np

from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.verification import Verifier, is_conclusive
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prediction import Gravity
from gtm_core.settings.groups import RegistrationParameters

Z_UP: Gravity = np.eye(4), np.eye(4)
_MAX_NODES = 250_000
_VOXEL_FACTORS = 1.0, 1.6, 2.5  # where detail differs, as in leaves, the coarse shape may not


def shared_voxel(source: Pyramid, target: Pyramid) -> float:
    """A map's own would leave too little of a scan, and the scan's too many look-alikes."""
    return math.sqrt(source.voxel * target.voxel)


def search_clouds(
    source: Pyramid,
    target: Pyramid,
    voxel: float,
    parameters: RegistrationParameters,
    gravity: Gravity | None = None,
    prove_unique: bool = False,
) -> Match:
    """With `prove_unique`, a gravity-aligned search must also rule out every other place."""
    verifier = Verifier(
        source.at(voxel), target.at(voxel), parameters, _MAX_NODES, prove_unique or parameters.level
    )

    def fine_to_coarse(gravity: Gravity | None) -> Match:
        for size in (voxel * factor for factor in _VOXEL_FACTORS):
            if is_conclusive(match := verifier.search(source.at(size), target.at(size), gravity)):
                break
        return match

    for hypothesis in gravity_hypotheses(parameters, gravity):
        if is_conclusive(match := fine_to_coarse(hypothesis)):
            return match
    if not match.has_pose or parameters.level:
        return match
    # Pruning may have lost the true correspondences, and a gravity-aligned search prunes none.
    return fine_to_coarse(verifier.dominant_plane(match.pose))


def gravity_hypotheses(
    parameters: RegistrationParameters, gravity: Gravity | None
) -> list[Gravity | None]:
    """`gravity` may be wrong, as on a kerb. None stands for the 6-DoF search, which needs none."""
    if parameters.level:
        return [Z_UP]
    return [gravity, None] if gravity else [None]
