"""Control variates. A new one is a file here, a line in `registry`, and its name in `engine.spec.method`."""
