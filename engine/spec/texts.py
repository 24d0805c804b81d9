"""JSON that is read and written with pauses, since the largest requests and results take a second or more."""

import itertools
import json
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel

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


def with_members(text: str, field: str, members: Iterable[BaseModel], exclude_none: bool = False) -> str:
    """Write the members, one at a time, into the last empty list of that name in a model's JSON."""
    before, empty, after = text.rpartition(f'"{field}":[]')
    assert empty
    written = []
    for member in members:
        may_pause()
        written.append(member.model_dump_json(exclude_none=exclude_none))
    return f'{before}"{field}":[{",".join(written)}]{after}'
