"""Rights in notes and scripts, which pay on the way and remember their path."""
