"""Two flat clouds, with no initial guess."""

from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, transform
from gtm_core.pipelines.laser.outline import CELL, Outline
from gtm_core.pipelines.laser.placing import THINNED, THRESHOLD, Placement, place, thinned
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.pipelines.lidar.voxels import downsample

_MOST_POINTS, _BOXES = 200, 1_500_000
_WORST = 0.5  # of the largest loss


def align_flat(source: Array, target: Array, threshold: float) -> tuple[Alignment, Placement, str]:
    """The last is why the alignment is not to be trusted, or nothing."""
    rise, level = transform(None, (0, 0, target[0, 2] - source[0, 2])), np.array([1, 1, 0])
    source, outline = downsample(source * level, CELL), Outline(downsample(target * level, CELL))
    points = source[thinned(source, THINNED, _MOST_POINTS), :2]
    area = np.column_stack([outline.points.min(axis=0), outline.points.max(axis=0)])[:2]
    threshold = threshold or max(THRESHOLD, 2 * outline.field.cell)
    layers = np.zeros(len(points), int)
    placed = place(outline.field, area, points, layers, threshold, _WORST, _BOXES)
    centre = transform(None, source.mean(axis=0))  # ICP turns the points about their origin
    start = centre if placed.pose is None else placed.pose @ centre
    aligned = outline.align(source - centre[:3, 3], start, 0.1)
    if placed.pose is None and placed.certificate.certified:
        doubt = "too little of the clouds agrees"
    elif aligned.open_directions or not placed.unique:
        doubt = "the outlines leave the pose open, as another may fit about as well"
    else:
        doubt = ""
    pose, back = rise @ aligned.pose @ inverse(centre), adjoint(centre)
    return replace(aligned, pose=pose, covariance=back @ aligned.covariance @ back.T), placed, doubt
