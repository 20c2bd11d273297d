"""Stereo odometry as a tutorial would have it: 1000 corners, KLT, and PnP with RANSAC."""

import cv2
import numpy as np

from gtm_core.geometry import Array, inverse, transform
from gtm_core.pipelines.frames import CameraFrame


class PlainStereo:
    def __init__(self) -> None:
        self._pose = np.eye(4)
        self._previous: CameraFrame | None = None

    def process(self, frame: CameraFrame) -> Array:
        if previous := self._previous:
            corners = cv2.goodFeaturesToTrack(previous.image, 1000, 0.01, 8)
            (right, paired, _), (current, tracked, _) = (
                cv2.calcOpticalFlowPyrLK(previous.image, other, corners, None)
                for other in (previous.right, frame.image)
            )
            disparities, row_offsets = (corners - right)[:, 0].T
            good = (
                (paired & tracked).ravel().astype(bool) & (disparities > 1) & (abs(row_offsets) < 2)
            )
            rays = np.insert(frame.camera.normalise(corners[good, 0]), 2, 1, axis=1)
            points = rays * frame.camera.fx * frame.baseline / disparities[good, None]
            found, rotation, translation, _ = cv2.solvePnPRansac(
                points, current[good], frame.camera.matrix, None, reprojectionError=2
            )
            if found:
                self._pose = self._pose @ inverse(
                    transform(cv2.Rodrigues(rotation)[0], translation.ravel())
                )
        self._previous = frame
        return self._pose
