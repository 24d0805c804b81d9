"""How what a slice returns is written as bytes, for another process or a later turn. Nothing is pickled."""

import io
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, PlainSerializer, TypeAdapter, ValidateAs

from requote.engine.numerics.arrays import Array, Indices, Row

_LOSSLESS = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")


def _field(kind: type) -> tuple[Any, ...]:
    return ValidateAs(bytes, lambda data: np.frombuffer(data, kind).copy()), PlainSerializer(np.ndarray.tobytes, bytes)


RowField = Annotated[Row, *_field(np.float64)]
IndicesField = Annotated[Indices, *_field(np.int64)]
"""A row of numbers inside a type that is given to `codec_of`."""


class Codec(NamedTuple):
    """What is read back must equal what was written, to the bit."""

    write: Callable[[Any], bytes]
    read: Callable[[bytes], Any]
    dense: bool = False
    """What it writes is not worth deflating."""


def _write_array(values: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return buffer.getvalue()


ARRAY = Codec(_write_array, lambda data: np.load(io.BytesIO(data), allow_pickle=False), dense=True)


def codec_of(kind: Any) -> Codec:
    """JSON, for a type that Pydantic can read, such as a list of dataclasses."""
    # Pydantic refuses a configuration for a bare dataclass, but passes a union's on to its members.
    adapter = TypeAdapter(kind | None, config=_LOSSLESS)
    return Codec(adapter.dump_json, adapter.validate_json)
