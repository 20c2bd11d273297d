"""One estimator per problem: its residual, its bounds, and the refinement after the search."""
