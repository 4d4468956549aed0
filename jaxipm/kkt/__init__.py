"""Factor and solve the primal-dual system. `system` is the interface; the others are back ends."""
