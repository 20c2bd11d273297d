"""A 3-D cloud as a map, and the search for a LiDAR in it."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.finding import ELSEWHERE, RIVALLED, TOO_LITTLE, UNPROVEN, Finding
from gtm_core.pipelines.lidar import contest
from gtm_core.pipelines.lidar.cloud import Pyramid
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.refining import ICP_POINTS, fine_voxel, refined
from gtm_core.pipelines.lidar.registration import check_points, shared_voxel
from gtm_core.pipelines.lidar.searching import Z_UP, searched
from gtm_core.pipelines.lidar.voxels import at_most, downsample
from gtm_core.settings.groups import RegistrationParameters

_STEP = 1.25  # between the voxels that are used, so that most scans find the map prepared
_EFFORT, _EFFORT_IF_RIVALLED = 0.5, 0.1  # a robot that drives on soon tells two places apart
_DOUBTS = {"": "", contest.RIVALLED: RIVALLED, contest.UNPROVEN: UNPROVEN}


class CloudMap:
    flat, T_map_grid = False, np.eye(4)

    def __init__(self, points: Array) -> None:
        check_points("the map", points)
        self.pyramid = Pyramid(np.ascontiguousarray(points, np.float64))

    def find(self, _: Array, ends: Array, parameters: RegistrationParameters) -> Finding:
        """Takes the scans' points in a frame that should have z up."""
        scans = Pyramid(ends)
        steps = round(math.log(shared_voxel(scans, self.pyramid), _STEP))
        voxel = parameters.voxel or _STEP**steps
        verdict = searched(scans, self.pyramid, voxel, parameters, Z_UP, prove=True)
        cell, doubt = fine_voxel(scans, self.pyramid, voxel), _DOUBTS.get(verdict.doubt, ELSEWHERE)
        effort = _EFFORT_IF_RIVALLED if doubt == RIVALLED else _EFFORT
        if verdict.best is None:
            return Finding(TOO_LITTLE, effort, cell)
        aligned = refined(scans, self.pyramid, voxel, verdict.best.pose)
        doubt = doubt or TOO_LITTLE * bool(aligned.open_directions)
        return Finding(
            doubt, effort, cell, aligned, verdict.margin, verdict.rival if doubt else None
        )

    def refine(self, points: Array, pose: Array, cell: float) -> Alignment:
        sample = at_most(downsample(points, cell), ICP_POINTS)
        return align(sample, self.pyramid.at(cell).surface, pose, cell)
