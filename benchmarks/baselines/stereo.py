"""Stereo odometry as a tutorial would have it: 1000 corners, KLT, and PnP with RANSAC."""

import cv2
import numpy as np

from gtm_core.geometry import Array, inverse, transform
from gtm_core.pipelines.frames import CameraFrame


class PlainStereo:
    def __init__(self) -> None:
        self._pose = np.eye(4)
        self._earlier: CameraFrame | None = None

    def process(self, frame: CameraFrame) -> Array:
        if earlier := self._earlier:
            corners = cv2.goodFeaturesToTrack(earlier.image, 1000, 0.01, 8)
            (right, paired, _), (later, followed, _) = (
                cv2.calcOpticalFlowPyrLK(earlier.image, other, corners, None)
                for other in (earlier.right, frame.image)
            )
            disparities, rises = (corners - right)[:, 0].T
            good = (paired & followed).ravel().astype(bool) & (disparities > 1) & (abs(rises) < 2)
            rays = np.insert(frame.camera.normalise(corners[good, 0]), 2, 1, axis=1)
            points = rays * frame.camera.fx * frame.baseline / disparities[good, None]
            found, turn, shift, _ = cv2.solvePnPRansac(
                points, later[good], frame.camera.matrix, None, reprojectionError=2
            )
            if found:
                self._pose = self._pose @ inverse(transform(cv2.Rodrigues(turn)[0], shift.ravel()))
        self._earlier = frame
        return self._pose
