"""Early exercise, between a lower and an upper bound. docs/early-exercise.md describes the methods."""
