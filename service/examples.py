"""The requests in examples/, which an installed package carries as data."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_PACKAGED = Path(__file__).parent / "example-requests"
_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[1] / "examples"
BOOK = _FOLDER / "book" / "book.json"
EARLIER_MARKET = _FOLDER / "book" / "since.json"

_ROUTE_BY_FIELD = {"quotes": "/v1/batches", "quote": "/v1/comparisons", "real_world": "/v1/partial-hedges"}


@dataclass(frozen=True)
class Example:
    name: str
    path: Path
    route: str
    request: dict[str, Any]


def load_examples() -> dict[str, Example]:
    """Each example by its file's stem, in alphabetical order."""
    examples = {}
    for path in sorted(_FOLDER.resolve().glob("*.json")):
        request = json.loads(path.read_bytes())
        route = next((route for field, route in _ROUTE_BY_FIELD.items() if field in request), "/v1/quotes")
        examples[path.stem] = Example(path.stem, path, route, request)
    return examples
