"""Exact second derivatives, and the approximations that stand in for them."""
