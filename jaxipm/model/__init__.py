"""The user's problem as the solver sees it: flat vectors, bounds, scaling and derivatives."""
