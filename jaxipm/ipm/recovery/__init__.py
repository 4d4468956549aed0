"""Going on from another point when a run would otherwise end badly."""
