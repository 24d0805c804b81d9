"""How outcomes, anchors and errors are written in the store."""

import io
import json
import secrets
import struct
from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ValidationError

from engine.anchors import Anchor
from engine.errors import FieldError
from engine.rounds import Outcome
from worker.connection import FORMAT

SEEDS = 2**53
REFUSAL = b"!"
"""Starts the stored request of a batch's quote that could not be decoded. Its error follows."""

_SECONDS = struct.Struct("<d")


def draw_seed() -> int:
    return secrets.randbelow(SEEDS)


def pack_outcome(outcome: Outcome | None) -> bytes:
    if outcome is None:
        return b""
    buffer = io.BytesIO()
    buffer.write(_SECONDS.pack(outcome.seconds))
    np.save(buffer, outcome.values, allow_pickle=False)
    return buffer.getvalue()


def unpack_outcome(data: bytes) -> Outcome:
    buffer = io.BytesIO(data)
    (seconds,) = _SECONDS.unpack(buffer.read(_SECONDS.size))
    return Outcome(np.load(buffer, allow_pickle=False), seconds)


class _StoredAnchors(BaseModel):
    format: int
    anchors: list[Anchor]


def pack_anchors(anchors: Sequence[Anchor]) -> str:
    return _StoredAnchors(format=FORMAT, anchors=list(anchors)).model_dump_json()


def unpack_anchors(data: bytes) -> list[Anchor]:
    """A trade's anchors. What cannot be read is no anchor, and the quote runs cold."""
    if not data:
        return []
    try:
        stored = _StoredAnchors.model_validate_json(data)
    except ValidationError:
        return []
    return stored.anchors if stored.format == FORMAT else []


def problem(code: str, detail: str, errors: Sequence[FieldError] = (), status: int | None = None) -> bytes:
    """An RFC 9457 problem document: the body of an HTTP error, and the `error` of a failed job."""
    document: dict[str, object] = {"type": f"urn:requote:{code}", "title": code.replace("-", " ").capitalize()}
    if status:
        document["status"] = status
    document["detail"] = detail
    if errors:
        document["errors"] = [{"field": error.field, "message": error.message} for error in errors]
    return json.dumps(document).encode()


def invalid_request(errors: Sequence[FieldError], status: int | None = None) -> bytes:
    first = f"{errors[0].field}: {errors[0].message}" if errors[0].field else errors[0].message
    more = f" (and {len(errors) - 1} more)" if len(errors) > 1 else ""
    return problem("invalid-request", first + more, errors[:100], status)
