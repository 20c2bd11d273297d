"""The robust loss of both ICPs."""

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit


@jit
def geman_mcclure_weights(residuals: Array, variances: Array, width: float) -> Array:
    """Inverse variances, reduced for outliers. `width` is how far off the pose may still be."""
    scales = width**2 + 4 * variances
    return (scales / (scales + residuals**2)) ** 2 / (variances + 0.25 * width**2)
