"""The iteration driven from Python, for one concrete problem: it starts at once, and can be watched and stopped."""
