"""Early exercise, between a lower and an upper bound. `quote` leads through its steps."""
