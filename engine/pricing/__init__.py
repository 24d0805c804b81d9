"""One quote by simulation or by formula, and the choice of its techniques."""
