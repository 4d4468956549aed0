"""When a lane ends, with which status, and which point it returns."""
