"""Arrays in lanes: reductions, masks, bundles, and the constants of each precision."""
