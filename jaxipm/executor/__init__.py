"""Traced programs run by NumPy, which starts at once where XLA would first compile. Nothing here knows the solver."""
