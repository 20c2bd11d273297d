"""Converts between CameraInfo messages and calibrations."""

import numpy as np

from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.messages import Message


def calibration_from_message(info: Message) -> Calibration:
    size, roi = (info.width, info.height), info.roi
    full = Calibration.of(size, info.k, info.d, info.r, info.p, info.distortion_model)
    binning = info.binning_x, info.binning_y
    return full.cropped((roi.x_offset, roi.y_offset), (roi.width, roi.height), binning)


def calibration_message(header: Message, calibration: Calibration) -> Message:
    if calibration.fisheye:
        model, count = "equidistant", 4
    elif len(calibration.d) > 5:
        model, count = "rational_polynomial", max(8, len(calibration.d))
    else:
        model, count = "plumb_bob", 5
    no_roi = {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False}
    return messages.make(
        messages.CAMERA_INFO,
        header=header,
        width=calibration.size[0],
        height=calibration.size[1],
        distortion_model=model,
        d=np.array([*calibration.d, *[0.0] * count][:count]),
        k=np.array(calibration.k),
        r=np.array(calibration.r),
        p=np.array(calibration.p),
        binning_x=0,
        binning_y=0,
        roi=messages.make("sensor_msgs/msg/RegionOfInterest", **no_roi),
    )
