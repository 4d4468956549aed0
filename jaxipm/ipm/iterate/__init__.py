"""The current iterate, its local model and its Newton system: what every strategy may read."""
