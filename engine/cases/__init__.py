"""One trade in one market on one grid of times, and how several such cases share draws."""
