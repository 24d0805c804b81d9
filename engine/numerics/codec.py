"""How what a slice returns is written as bytes, for another process or a later turn. Nothing is pickled."""

import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from requote.engine.numerics.arrays import Array

_LOSSLESS = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")


class Codec(NamedTuple):
    """What is read back must equal what was written, to the bit."""

    write: Callable[[Any], bytes]
    read: Callable[[bytes], Any]


def _write_array(values: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return buffer.getvalue()


ARRAY = Codec(_write_array, lambda data: np.load(io.BytesIO(data), allow_pickle=False))


def codec_of(kind: Any) -> Codec:
    """JSON, for a type that Pydantic can read, such as a list of dataclasses."""
    adapter = TypeAdapter(kind, config=_LOSSLESS)
    return Codec(adapter.dump_json, adapter.validate_json)
