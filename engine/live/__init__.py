"""Stored markets, and books that are valued on them at every tick."""
