"""The one place where a request's bytes become JSON values, for the API and the command line alike."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from requote.engine.spec.errors import FieldError, InvalidRequest

MAX_DEPTH = 32
MAX_VALUES = 3_000_000
MAX_CONTAINERS = 500_000
_MAX_DIGITS = 100
_MAX_ERRORS = 20
_TOO_DEEP = f"The JSON is nested more than {MAX_DEPTH} levels deep."


@dataclass(frozen=True)
class _Flaw:
    """Stands in for a value that cannot be accepted, until its field is known."""

    message: str


def decode(data: bytes) -> object:
    """JSON in UTF-8, -16 or -32, with or without a byte-order mark. Raises InvalidRequest, naming the field."""
    value = read(data)
    check(value)
    return value


def read(data: bytes) -> object:
    """The first half of `decode`: what it returns may be used only as far as `check` has passed it."""
    text = _text(data)
    # Counting is far cheaper than parsing, so an oversized document is refused before it is built.
    if text.count(",") > MAX_VALUES:
        raise _refusal(f"The JSON holds more than {MAX_VALUES:,} values.")
    if text.count("{") + text.count("[") > MAX_CONTAINERS:
        raise _refusal(f"The JSON holds more than {MAX_CONTAINERS:,} objects and lists.")
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise _refusal(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        if not text.strip():
            raise _refusal("The request is empty: send a JSON object.") from None
        found = f"at {text[error.pos : error.pos + 20]!r}" if error.pos < len(text) else "where the text ends"
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        raise _refusal(f"Not valid JSON. {reason}: line {error.lineno}, column {error.colno}, {found}.") from None


def check(value: object) -> None:
    """The second half of `decode`."""
    if errors := list(islice(_flaws(value, ()), _MAX_ERRORS)):
        raise InvalidRequest(errors)


def _refusal(message: str) -> InvalidRequest:
    return InvalidRequest([FieldError("", message)])


def _text(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        name = encoding.removesuffix("-sig").upper()
        line = data[: error.start].count(b"\n") + 1
        raise _refusal(
            f"The text is not valid {name}: byte 0x{error.object[error.start]:02x} on line {line}. Save it as UTF-8."
        ) from None


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                members[key] = _Flaw("This key is repeated in its object. Send it once.")
            seen.add(key)
    return members


def _integer(digits: str) -> object:
    return int(digits) if len(digits) <= _MAX_DIGITS else _Flaw(f"A number of {len(digits):,} digits is too large.")


def _constant(name: str) -> _Flaw:
    return _Flaw(f"{name} is not a finite number.")


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer, parse_constant=_constant)


def _flaws(value: object, path: tuple[str | int, ...]) -> Iterator[FieldError]:
    if not isinstance(value, dict | list):
        if message := _complaint(value):
            yield FieldError(_field(path), message)
    elif len(path) >= MAX_DEPTH:
        yield FieldError(_field(path), _TOO_DEEP)
    else:
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(key, str) and (message := _complaint(key)):
                yield FieldError(_field((*path, key)), message)
            if not (type(member) is int or (type(member) is float and math.isfinite(member))):  # the bulk, quickly
                yield from _flaws(member, (*path, key))


def _complaint(value: object) -> str | None:
    if isinstance(value, _Flaw):
        return value.message
    if isinstance(value, float) and not math.isfinite(value):
        return "This number is too large to be finite."
    if isinstance(value, str) and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            return "This text holds half of a surrogate pair (\\ud800 to \\udfff), which is no character."
    return None


def _field(path: tuple[str | int, ...]) -> str:
    name = "".join(f"[{key}]" if isinstance(key, int) else f".{key[:80]}" for key in path).removeprefix(".")
    return name.encode(errors="backslashreplace").decode()
