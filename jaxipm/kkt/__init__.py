"""Factoring and solving the primal-dual system. Nothing here knows of the iteration."""
