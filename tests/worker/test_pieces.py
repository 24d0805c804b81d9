"""What comes again is stored once, comes back to the byte, and leaves with its last user."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from requote.worker.pieces import Packer, unpack
from tests.service.books import book
from tests.service.markets import rough_asset
from tests.service.trades import bits

RUNS = st.sampled_from(["[", "]", "{", "}", '"', "é", "[]", "[" * 70, "0.5," * 100, '{"a":1},' * 300])


@given(st.lists(st.lists(RUNS, max_size=30).map("".join), min_size=1, max_size=3))
def test_any_text_comes_back_to_the_byte_however_its_brackets_lie(texts):
    *shared, last = (text.encode() for text in texts)
    packer = Packer()
    packed = packer.pack(last, shared)
    assert unpack([packed], lambda digests: [packer.pieces[each] for each in digests]).texts == [
        "".join(texts).encode()
    ]


def test_request_of_very_many_lists_makes_few_pieces():
    packer, rows = Packer(), [[row + 0.5] * 100 for row in range(20_000)]
    packer.pack(json.dumps(rows).encode())
    assert len(packer.pieces) < 6000


def quote(assets, tick=0, **fields):
    assets = [each | {"spot": each["spot"] * (1 + tick / 10_000)} for each in assets]
    return {
        "product": {"type": "asian", "option": "put", "strike": 4200, "fixings": [0.5, 1]},
        "market": {"rate": 0.03, "assets": assets},
        "accuracy": {"paths": 64},
        "method": {"steps_per_year": 4, "resimulation": "aligned"},
    } | fields


def stored_bytes(desk):
    return sum(desk.admin.memory_usage(key, samples=0) for key in desk.admin.keys("*") if key != b"requote:tasks")


def bytes_a_tick(desk, request, kind="quote", ticks=5):
    sizes = []
    for tick in range(3 + ticks):
        desk.answer(desk.submit(request(tick), kind))
        sizes.append(stored_bytes(desk))
    return (sizes[-1] - sizes[2]) / ticks


def seasoned(tick):
    rng, times = random.Random(1), [-day / 365 for day in range(500, 0, -1)]
    history = {"fixings": [{"time": time, "spots": [rng.uniform(4000, 4400)]} for time in times]}
    product = {"type": "asian", "option": "put", "strike": 4200, "fixings": [*times, 0.5, 1]}
    return quote([{"spot": 4300, "volatility": 0.2}], tick, product=product, history=history)


def test_requote_stores_neither_its_surface_nor_its_history_again(desk):
    assert bytes_a_tick(desk, lambda tick: quote([rough_asset("A")], tick)) < 3000
    assert bytes_a_tick(desk, seasoned) < 3000


def pieces_with(desk, text, caller="desk"):
    key = f"requote:pieces:{caller}"
    stored = desk.admin.hgetall(key)
    texts = unpack(list(stored.values()), lambda digests: desk.admin.hmget(key, digests)).texts
    leaves = [(digest, each) for digest, each in zip(stored, texts, strict=True) if stored[digest].startswith(b"p:")]
    return [digest for digest, each in leaves if text in each]


def on_surface(request):
    request["market"]["assets"][0]["volatility"] = rough_asset("A", 100, expiries=2)["volatility"]
    return request | {"accuracy": {"paths": 64}, "method": {"steps_per_year": 2, "resimulation": "aligned"}}


def test_requests_and_anchors_of_every_kind_share_one_surface_which_leaves_with_the_last_of_them(desk):
    single = on_surface(quote([{"name": "A", "spot": 100}]))
    ids = [desk.submit(single, idempotency_key="first"), desk.submit({"quotes": [single] * 3}, "batch")]
    ids += [desk.submit(on_surface(book("A", 2, spot)), "book") for spot in (100, 100.1)]
    results = list(map(desk.answer, ids))
    desk.ask("cancel", desk.submit({"quotes": [single] * 3}, "batch"))
    assert len(pieces_with(desk, b'[{"expiry"')) == 1

    desk.admin.zadd(
        "requote:anchors:desk:by-expiry", dict.fromkeys(desk.admin.zrange("requote:anchors:desk:by-id", 0, -1), 0)
    )
    desk.turns.beat()
    assert not desk.admin.keys("requote:anchor*")
    assert bits(desk.answer(desk.replay(ids[-1]))) == bits(results[-1])

    jobs = "requote:jobs:desk:by-expiry"
    desk.admin.zadd(jobs, dict.fromkeys(desk.admin.zrange(jobs, 0, -1), 0))
    desk.turns.beat()
    left = [
        key
        for kind in ("job", "pieces", "holders", "idempotency", "books")
        for key in desk.admin.keys(f"requote:{kind}*")
    ]
    assert (left, desk.admin.hget("requote:usage", "desk"), desk.admin.get("requote:promised")) == ([], b"0", b"0")


def test_callers_share_no_piece(desk):
    for caller in ("desk", "other"):
        desk.submit(on_surface(quote([{"spot": 100}])), caller=caller)
        assert pieces_with(desk, b'[{"expiry"', caller)


def test_damaged_piece_is_never_priced_on_and_the_next_request_mends_it(desk):
    request = on_surface(quote([{"spot": 100}]))
    desk.answer(desk.submit(request))
    (digest,), queued = pieces_with(desk, b'[{"expiry"'), desk.submit(request)
    desk.admin.hset("requote:pieces:desk", digest, Packer().pack(b'[{"expiry":1,"strike":100,"volatility":0.9}]'))
    desk.turns.take()
    assert json.loads(desk.ask("read", queued).json())["error"]["type"] == "urn:requote:internal-error"
    assert desk.answer(desk.submit(request))["anchor"]


def test_expired_job_is_gone_before_any_sweep_and_frees_its_idempotency_key(desk):
    request = quote([{"spot": 4300, "volatility": 0.2}])
    first = desk.submit(request, idempotency_key="key")
    desk.answer(first)
    desk.admin.zadd("requote:jobs:desk:by-expiry", {first: 0})
    second = desk.submit(request, idempotency_key="key")
    desk.turns.beat()
    assert first != second == desk.submit(request, idempotency_key="key")
    with pytest.raises(Exception, match="no such job"):
        desk.ask("read", first)
