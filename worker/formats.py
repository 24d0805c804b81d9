"""How requests, answers, outcomes, anchors and errors are written in the store."""

import json
import secrets
import struct
import zlib
from collections.abc import Sequence

from requote.engine.anchors.anchor import Anchor
from requote.engine.numerics.codec import ARRAY, Codec
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Outcome
from requote.engine.spec.errors import FieldError
from requote.worker.older_anchors import migrated

SEEDS = 2**53
REFUSAL = b"!"
"""Starts the stored request of a batch's quote that could not be decoded. Its error follows."""

_SECONDS = struct.Struct("<d")

# Text that most records hold, so that even a short one deflates well. Each is part of its format, and never changes.
_PHRASES_2 = (
    rb'{"accuracy":{"max_seconds":,"std_error":0.0},"market":{"as_of":"20","assets":[{"dividend_yield":0.0,"name":"",'
    rb'"spot":100,"volatility":0.2}],"correlation":0.,"rate":0.0},"product":{"expiry":,"fixings":{"count":,"end":,'
    rb'"start":0},"option":"call","strike":100,"type":"'
    rb'{"format":1,"anchors":[{"id":"","numerics":1,"inputs":"{\"product\":{\"type\":\"\",\"notional\":1.0,'
    rb"\"underlying\":\"basket\",\"option\":\"call\",\"strike\":100.0,\"fixings\":{\"start\":0.0,\"end\":,\"count\":},"
    rb"\"average\":\"arithmetic\"},\"market\":{\"rate\":0.0,\"assets\":[{\"name\":\"\",\"spot\":100.0,"
    rb"\"volatility\":0.2,\"dividend_yield\":0.0,\"dividends\":[]}],\"correlation\":0.0},"
    rb'\"model\":{\"type\":\"black_scholes\"},\"history\":{\"fixings\":[]}}","steps_per_year":null,"as_of":0.0,'
    rb'"stream":,"greeks":{},"settings":{},"policy":null,"refined":false,"target":0.0,"paths":2048,"requotes":0}]}'
    rb'{"price":,"std_error":0.00,"confidence_interval":[],"paths":2048,"seed":,"converged":true,'
    rb'"compute_seconds":0.00,"method":{"preset":"auto","seed":,"resimulation":"aligned","sampler":"sobol",'
    rb'"construction":"pca","antithetic":false,"importance_sampling":false,"closed_form":false,'
    rb'"moment_matching":"none","controls":[],"conditioning":"none","steps_per_year":null,"greeks":null,"bump":null,'
    rb'"common_random_numbers":null,"early_exercise":null},"anchor":{"id":"","price":,"std_error":0.00,"seed":,'
    rb'"as_of":0.0,"beta":0.99,"correlation":0.999},"greeks":null,"bounds":null,"warnings":[]}'
)
_PHRASES_3 = _PHRASES_2 + (
    rb'"quanto":{"correlation":0.,"fx_volatility":0.0,"rate":[{"time":1.0,"value":0.0}]},"volatility":{"as_of":0.0,'
    rb'"quotes":[{"expiry":0.,"strike":,"volatility":0.1}],"spot":}}],"greeks":["delta","gamma","vega","rho","theta"],'
    rb'{"product":{"type":"autocallable","notional":100.0,"underlying":"worst_of","initial":[],"observations":'
    rb'"coupon":0.0,"coupon_level":0.,"memory":true,"call_level":1.0,"knock_in":{"level":0.,"monitoring":"expiry"},'
    rb'"put_strike":1.0,"gearing":1.0},{"product":{"type":"asian","notional":1.0,"underlying":"basket","option":"put",'
    rb'"strike":100.0,"fixings":{"start":0.0,"end":1.0,"count":12},"average":"arithmetic"},"market":{"as_of":0.0,'
    rb'"rate":0.0,"assets":[{"name":"","spot":100.0,"volatility":{"quotes":,"spot":,"as_of":0.0,"sticky":"strike"},'
    rb'"dividend_yield":0.0,"dividends":[]}],"correlation":0.0},"model":{"type":"black_scholes"},'
    rb'"model":{"type":"local_volatility"},"history":{"fixings":[]}}'
    rb'{"id":"","numerics":5,"steps_per_year":null,"as_of":0.0,"price":,"std_error":0.0,"biases":{"sampling":0.0,'
    rb'"anchor":0.0,"time_steps":0.0,"approximation":0.0,"policy":0.0},"measured":false,"seed":,"error_parts":'
    rb'"stream":,"greeks":{"delta":[{"value":,"errors":{"sampling":0.00,"cold_ratio":0.,"price_correlation":0.}]},'
    rb'"settings":{},"policy":null,"details":[],"recipe":{"plan":{"sampler":"sobol",'
    rb'"construction":"bridge","antithetic":false,"importance_sampling":false,"moment_matching":"none","controls":[],'
    rb'"conditioning":"none","steps_per_year":null,"multilevel":false},"samples":,"estimators":{"delta":"pathwise"},'
    rb'"shares":[[true,"spot",0.],[true,null,0.]],"narrowing":1.0,"warnings":[]},"proxy":null,"proxy_of":null,'
    rb'"accounts":{"work":,"cold_work":,"least_work":,"proxy_work":null,"refined":false,'
    rb'"target":0.0,"greek_targets":{},"paths":2048,"requotes":0,"spent":0.0,"debt":0.0}}'
    rb'{"id":null,"price":"early_exercise":null,"branches":null},"used_as":"expansion"},"used_as":"control"},'
    rb'"greeks":{"delta":[{"value":0.,"std_error":0.00}],"gamma":null,"vega":null,"rho":null,"theta":null,'
    rb'"vega_by_expiry":null,"cross_gamma":null,"vanna":null,"volga":null,"correlation":null,"dividend":null,'
    rb'"rho_by_pillar":null,"vega_by_bucket":null,"pillars":null,"buckets":null,'
    rb'"estimators":{"delta":"adjoint","gamma":"smoothed"},"assets":[""]},"probability":{"value":'
    rb'"bounds":null,"payments":null,"call_probabilities":null,"knock_in_probability":null,"expected_life":null,'
    rb'"warnings":[]}'
)
_PHRASES = {zlib.adler32(each).to_bytes(4): each for each in (_PHRASES_2, _PHRASES_3)}
"""By the four bytes with which a zlib stream names its own, after its first two."""
_DEFLATED = b"x"
"""The first byte of a zlib stream, and of no JSON."""
_LEVEL = 4
"""zlib's higher levels gain little here, and are several times slower on long lists of numbers."""
_BYTES_AT_ONCE = 2**19
"""A few milliseconds' worth."""


def deflate(text: bytes) -> bytes:
    """What is deflated already stays as it is."""
    if not text or text.startswith(_DEFLATED):
        return text
    packer, pieces = zlib.compressobj(_LEVEL, zdict=_PHRASES_3), []
    for start in range(0, len(text), _BYTES_AT_ONCE):
        may_pause()
        pieces.append(packer.compress(text[start : start + _BYTES_AT_ONCE]))
    return b"".join(pieces) + packer.flush()


def inflate(stored: bytes) -> bytes:
    """What the store holds, whether it was deflated or not."""
    if not stored.startswith(_DEFLATED):
        return stored
    return zlib.decompressobj(zdict=_PHRASES.get(stored[2:6], b"")).decompress(stored)


def draw_seed() -> int:
    return secrets.randbelow(SEEDS)


def pack_outcome(outcome: Outcome | None, codec: Codec = ARRAY) -> bytes:
    if outcome is None:
        return b""
    written = codec.write(outcome.values)
    return _SECONDS.pack(outcome.seconds) + (written if codec.dense else deflate(written))


def unpack_outcome(data: bytes, codec: Codec = ARRAY) -> Outcome | None:
    return Outcome(codec.read(inflate(data[_SECONDS.size :])), *_SECONDS.unpack_from(data)) if data else None


def anchor_lines(anchor: Anchor) -> bytes:
    """Three lines. Its inputs are JSON, and have their own so that they read as a request does and share its pieces."""
    figures = anchor.model_dump_json(exclude={"inputs", "measured_at"})
    return f"{figures}\n{anchor.inputs}\n{anchor.measured_at or ''}\n".encode()


def read_anchors(text: bytes | None) -> list[Anchor]:
    """A trade's anchors. What cannot be read is no anchor, and the quote runs cold."""
    if not text:
        return []
    try:
        if text.startswith(b'{"format":'):
            return migrated(text)
        lines = text.decode().split("\n")[:-1]
        return [
            Anchor.model_validate({**json.loads(figures), "inputs": inputs, "measured_at": measured_at or None})
            for figures, inputs, measured_at in zip(lines[::3], lines[1::3], lines[2::3], strict=True)
        ]
    except (ValueError, TypeError, AttributeError):
        return []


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
