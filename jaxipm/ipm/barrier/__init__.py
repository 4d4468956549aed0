"""The rules that choose the barrier parameter μ, and the switch between free and monotone mode."""
