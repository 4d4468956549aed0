"""Which derivatives can be nonzero, for every input; and how to get those from few products."""
