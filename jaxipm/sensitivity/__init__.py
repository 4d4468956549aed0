"""Derivatives of a solution, by implicit differentiation of the KKT conditions."""
