"""The HTTP API and the `requote` command."""

__all__: list[str] = []
