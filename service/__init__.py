"""The `requote` command, the supervisor, the HTTP API and its Python client. pyproject.toml lists their layers."""

from os.path import exists
from pkgutil import extend_path

__all__: list[str] = []

# A user's folder of this name that has no __init__.py would be hidden by this package, so its files come first.
__path__[:0] = [folder for folder in extend_path(list[str](), __name__) if not exists(f"{folder}/__init__.py")]
