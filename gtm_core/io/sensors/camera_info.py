"""CameraInfo messages."""

import numpy as np

from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration, checked_matrix
from gtm_core.io.messages import Message


def calibration_from_message(info: Message) -> Calibration:
    roi, bin_x, bin_y = info.roi, max(info.binning_x, 1), max(info.binning_y, 1)
    crop = np.array(
        [
            [1 / bin_x, 0, (0.5 - roi.x_offset) / bin_x - 0.5],
            [0, 1 / bin_y, (0.5 - roi.y_offset) / bin_y - 0.5],
            [0, 0, 1],
        ]
    )
    size = (roi.width or info.width) // bin_x, (roi.height or info.height) // bin_y
    k, p = crop @ checked_matrix("K", info.k, 3), crop @ checked_matrix("P", info.p, 4)
    return Calibration.of(size, k, info.d, info.r, p, info.distortion_model)


def calibration_message(header: Message, calibration: Calibration) -> Message:
    if calibration.fisheye:
        model, count = "equidistant", 4
    elif len(calibration.d) > 5:
        model, count = "rational_polynomial", max(8, len(calibration.d))
    else:
        model, count = "plumb_bob", 5
    whole = {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False}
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
        roi=messages.make("sensor_msgs/msg/RegionOfInterest", **whole),
    )
