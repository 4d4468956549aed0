"""The first iterate: scaling, the cold and warm starts, and the affine-scaling strategy."""
