"""Running many problems through a fixed number of lanes, on one device or several."""
