"""The record that holds one landmark's measurements over one edge.

Each observation starts at the pixel where the last one ended, as the feature tracker does, so
their errors are independent. What they share is the landmark's inverse depth.
"""

import numpy as np

from gtm_core.geometry import Array

OBSERVATION = np.dtype(
    [
        ("landmark", "i8"),
        ("edge", "i8"),
        ("start", "f8", 2),  # normalised image points
        ("end", "f8", 2),
        ("sqrt_information", "f8", 3),  # xx, xy and yy of the matrix that whitens their error
        ("weight", "f8"),
        ("measured", "f8", 2),  # inverse depths in 1/m, at the start and at the end
        ("measured_inverse_std", "f8", 2),  # zero where there is no measurement
        ("prior", "f8"),  # the inverse depth at the start, from all earlier edges
        ("prior_std", "f8"),
        ("refines_intrinsics", "f8", 2),  # one or zero, for the focal length and the radial term
        # The solver writes these.
        ("inverse_depth", "f8"),
        ("end_inverse_depth", "f8"),
        ("end_std", "f8"),
        ("error", "f8"),  # of the reprojection, in standard deviations
        ("depth_error", "f8"),  # likewise
    ]
)
INLIER_SIGMAS = 3.5
MIN_INLIERS = 20  # for a pose
MIN_FEATURES = 2 * MIN_INLIERS  # for an image to be worth tracking
_DEPTH_DRIFT_PER_EDGE = 0.01  # relative, as a tracked pixel slides over its surface


def concatenate(parts: list[Array]) -> Array:
    """Replaces `np.concatenate`, which takes a millisecond on records."""
    return np.frombuffer(bytearray().join(part.data for part in parts), OBSERVATION)


def propagate_priors(earlier: Array, later: Array) -> None:
    """Sets the later observations' priors from the earlier ones of the same landmarks."""
    _, old, new = np.intersect1d(earlier["landmark"], later["landmark"], True, True)
    inverse_depths = earlier["end_inverse_depth"][old]
    later["prior"][new] = later["inverse_depth"][new] = inverse_depths
    drift = _DEPTH_DRIFT_PER_EDGE * inverse_depths
    later["prior_std"][new] = np.hypot(earlier["end_std"][old], drift)
