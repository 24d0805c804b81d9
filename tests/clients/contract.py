"""Finds the changes to the OpenAPI schema that would break a client written against an earlier one.

`python -m tests.clients.contract` records today's schema as the promise, unless it breaks the one on record.
"""

import json
import math
import sys
from dataclasses import dataclass, field
from pathlib import Path

from requote.service.api.app import create_app

SNAPSHOT = Path(__file__).with_name("openapi.json")

_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
_PROSE = ("description", "summary", "title", "examples", "tags")


def without_prose(node, names=False):
    """`names`: the keys here are a model's fields, one of which may well be called `title`."""
    if isinstance(node, list):
        return [without_prose(each) for each in node]
    if not isinstance(node, dict):
        return node
    kept = ((key, value) for key, value in node.items() if names or key not in _PROSE)
    return {key: without_prose(value, not names and key == "properties") for key, value in kept}


def breaking_changes(old, new):
    requests, responses = _Direction(old, new, sent=True), _Direction(old, new, sent=False)
    found = []
    for path, operations in old["paths"].items():
        for verb, before in operations.items():
            where = f"{verb.upper()} {path}"
            after = new["paths"].get(path, {}).get(verb)
            if after is None:
                found.append(f"{where} is gone")
                continue
            if before.get("operationId") != after.get("operationId"):
                found.append(f"{where} has another operationId")
            found += requests.compare(_parameters(before), _parameters(after), f"{where} parameters")
            found += requests.bodies(before.get("requestBody", {}), after.get("requestBody", {}), f"{where} request")
            for status, answer in before["responses"].items():
                if status in after["responses"]:
                    found += responses.bodies(answer, after["responses"][status], f"{where} {status}")
                else:
                    found.append(f"{where} {status} is gone")
    return found


def _parameters(operation):
    """As the schema of an object."""
    named = {f"{each['in']}:{each['name']}": each for each in operation.get("parameters", [])}
    return {
        "type": "object",
        "properties": {name: each["schema"] for name, each in named.items()},
        "required": [name for name, each in named.items() if each.get("required")],
    }


def _shapes(schema, document):
    if "$ref" in schema:
        return _shapes(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    members = schema.get("oneOf") or schema.get("anyOf")
    return [shape for member in members for shape in _shapes(member, document)] if members else [schema]


def _values(shape):
    return [shape["const"]] if "const" in shape else shape.get("enum")


def _covers(wide, narrow):
    return wide.get("type") in (None, narrow.get("type")) or (wide["type"], narrow.get("type")) == ("number", "integer")


def _keeps(before, after):
    """A default that is an object may gain fields."""
    if isinstance(before, dict) and isinstance(after, dict):
        return all(name in after and _keeps(value, after[name]) for name, value in before.items())
    return before == after


@dataclass
class _Direction:
    """What clients have `sent` must stay valid. What they read must stay there, and of a type that they know."""

    old: dict
    new: dict
    sent: bool
    _known: dict = field(default_factory=dict)

    def bodies(self, before, after, where):
        for media, content in before.get("content", {}).items():
            if media in after.get("content", {}):
                yield from self.compare(content.get("schema", {}), after["content"][media].get("schema", {}), where)
            else:
                yield f"{where} is no longer {media}"

    def compare(self, before, after, where):
        olds, news = _shapes(before, self.old), _shapes(after, self.new)
        if self.sent and before.get("default") is not None and not _keeps(before["default"], after.get("default")):
            yield f"{where} has another default"
        for old in olds:
            rivals = [self._findings(old, new, where) for new in news if _covers(new, old)]
            yield from min(rivals, key=len, default=[f"{where} can no longer be {old.get('type', 'anything')}"])
        for new in [] if self.sent else news:
            if not any(_covers(old, new) for old in olds):
                yield f"{where} may now be {new.get('type', 'anything')}"

    def _findings(self, old, new, where):
        """A model is met in many places, and compared once. The shapes are kept, so that their ids stay theirs."""
        if (key := (id(old), id(new))) not in self._known:
            self._known[key] = list(self._shape(old, new, "")), old, new
        return [where + finding for finding in self._known[key][0]]

    def _shape(self, old, new, where):
        if (allowed := _values(new)) is not None:
            for value in _values(old) or ["any value"]:
                if value not in allowed:
                    yield f"{where} can no longer be {value}"
        if self.sent:
            yield from _tightenings(old, new, where)
        else:
            for name in set(old.get("required", [])) - set(new.get("required", [])):
                yield f"{where}.{name} may now be absent"
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.compare(schema, new["properties"][name], f"{where}.{name}")
            else:
                yield f"{where}.{name} is gone"
        for key in ("items", "additionalProperties"):
            if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
                yield from self.compare(old[key], new[key], f"{where}[]")
        for index, pair in enumerate(zip(old.get("prefixItems", []), new.get("prefixItems", []), strict=False)):
            yield from self.compare(*pair, f"{where}[{index}]")


def _tightenings(old, new, where):
    tighter = [key for key in _FLOORS if new.get(key, -math.inf) > old.get(key, -math.inf)]
    tighter += [key for key in _CEILINGS if new.get(key, math.inf) < old.get(key, math.inf)]
    tighter += [key for key in ("pattern", "format", "multipleOf") if new.get(key) not in (None, old.get(key))]
    if new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
        tighter.append("additionalProperties")
    yield from (f"{where} has a tighter {key}" for key in tighter)
    yield from (
        f"{where}.{name} is now required" for name in set(new.get("required", [])) - set(old.get("required", []))
    )


def _record():
    schema = without_prose(create_app().openapi())
    if SNAPSHOT.exists() and (found := breaking_changes(json.loads(SNAPSHOT.read_bytes()), schema)):
        sys.exit("\n".join(found))
    # A route or a model a line, which keeps both the file and its diffs short.
    paths, models = (
        ",\n".join(f"{json.dumps(name)}:{json.dumps(each, separators=(',', ':'))}" for name, each in part.items())
        for part in (schema["paths"], schema["components"]["schemas"])
    )
    SNAPSHOT.write_text(f'{{"paths":{{\n{paths}\n}},"components":{{"schemas":{{\n{models}\n}}}}}}\n')


if __name__ == "__main__":
    _record()
