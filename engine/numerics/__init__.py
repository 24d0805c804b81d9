"""Arrays, kernels and their compiler, vector maths, and rounds of slices. Nothing here knows of a trade."""
