"""Matrices and their factorisations, one for each lane. Nothing here knows of optimisation."""
