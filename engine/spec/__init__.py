"""What a caller writes and reads, as Pydantic models that serve both the API and the engine."""

DESCRIBED = True
"""Whether classes read their fields' docstrings for the schema, which is slow. Set it before they are imported."""
