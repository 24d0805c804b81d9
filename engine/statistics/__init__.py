"""From samples to estimates with true error bars, and from a target error to a number of paths."""
