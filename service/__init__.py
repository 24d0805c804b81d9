"""The `requote` command, the supervisor, the HTTP API and its Python client. pyproject.toml lists their layers."""
