"""The interior-point method. Start at iteration.py; the folders hold its strategies."""
