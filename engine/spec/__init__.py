"""What a caller writes and reads, as Pydantic models that serve both the API and the engine."""
