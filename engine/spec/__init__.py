"""The parts of a request, as Pydantic models that serve both the API and the engine."""
