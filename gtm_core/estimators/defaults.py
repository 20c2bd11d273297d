"""Defaults that the parameters share with the estimators, without loading numba."""

PLANAR_THRESHOLD = 5e-3  # on the epipolar residual of normalised image points
