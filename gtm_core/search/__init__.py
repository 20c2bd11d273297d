"""Branch-and-bound on the truncated loss, shared by all estimators."""
