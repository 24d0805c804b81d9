"""Draws to paths, from any state. A new model is one file here."""
