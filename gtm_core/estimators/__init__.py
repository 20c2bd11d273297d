"""One estimator per problem: its residual, its bounds, and what follows the search."""
