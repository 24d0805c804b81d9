"""Tables as people save them: their files, their sheets and their cells."""

MAX_TABLE_BYTES = 250_000_000
"""Of a file, and of what it unpacks to."""
