"""The iteration driven from Python, for a call on concrete arrays, so that it can be watched and stopped."""
