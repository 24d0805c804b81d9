"""A portfolio in one market: its value, its Greeks, its scenarios and its value at risk."""
