"""JSON that is read and written with pauses, since the largest requests and results take a second or more."""

import itertools
import json
from collections.abc import Iterable
from typing import Any, TypeVar

from requote.engine.numerics.pauses import may_pause

T = TypeVar("T")

_VALUES_AT_ONCE = 1024


def read_json(text: str | bytes) -> Any:
    """For text that has been checked before."""
    count = itertools.count(1)

    def counted(value: T) -> T:
        if not next(count) % _VALUES_AT_ONCE:
            may_pause()
        return value

    return json.loads(text, object_hook=counted, parse_float=lambda digits: counted(float(digits)))


def with_members(text: str, field: str, members: Iterable[str]) -> str:
    """Write the members' JSON, made one at a time, into the last empty list of that name in a model's."""
    before, empty, after = text.rpartition(f'"{field}":[]')
    assert empty
    written = []
    for member in members:
        may_pause()
        written.append(member)
    return f'{before}"{field}":[{",".join(written)}]{after}'
