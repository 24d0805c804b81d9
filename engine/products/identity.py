"""Whether two contracts, resolved in different markets, are the same."""

import hashlib
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from requote.engine.numerics.pauses import may_pause


def digest_of(value: Any) -> bytes:
    """Of what a value is made of. A dataclass's fields count as they do for its equality."""
    digest = hashlib.blake2b(digest_size=8)
    _add(value, digest)
    return digest.digest()


def _add(value: Any, digest: "hashlib.blake2b") -> None:
    if isinstance(value, np.ndarray):
        digest.update(value.tobytes())
    elif isinstance(value, list | tuple):
        may_pause()
        for each in value:
            _add(each, digest)
    elif isinstance(value, dict):
        _add(list(value.items()), digest)
    elif names := _compared_fields(value.__class__):
        _add([getattr(value, name) for name in names], digest)
    else:
        digest.update(repr(value).encode())
    digest.update(b";")


@cache
def _compared_fields(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.compare] if is_dataclass(kind) else []
