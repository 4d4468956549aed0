"""What a person sees: the log, the history, messages and summaries."""
