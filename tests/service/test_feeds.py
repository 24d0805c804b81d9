"""Stored markets, live books, the audit of jobs and the rotation of keys, over HTTP."""

import asyncio
import gzip
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import islice

import httpx
import pytest

import requote
from tests.engine.books.books import SIMULATED, market, near, option, position, value
from tests.harness import REQUOTE, Service, environment, kill, until
from tests.marks import slow
from tests.service.trades import asian, bits

pytestmark = pytest.mark.xdist_group("feeds")

ALICE, BOB = "alice-0123456789abcdef", "bob-0123456789abcdef"
HELD = [position(at, at + 1, "A", option("asian", "call", 98 + at), method=SIMULATED) for at in range(3)]
PUT = option("european", "put", 100)


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeds")
    (keys := folder / "keys").write_text(f"{ALICE}\n{BOB}\n")
    with Service(folder, workers=1, lease_seconds=1, api_keys_file=keys, max_live_positions=20) as service:
        service.keys, service.alice, service.bob = keys, service.connect(ALICE), service.connect(BOB)
        yield service


@pytest.fixture
def service(started):
    started.wait_until_whole()
    return started


@pytest.fixture
def client(service):
    """With the market `desk`, and the live book `notes` on it."""
    with requote.Client(service.url, ALICE) as client:
        client.store_market("desk", market())
        client.store_live_book("notes", {"market": {"stored": "desk"}, "positions": HELD, "greeks": ["delta"]})
        yield client
        for book in client.live_books():
            client.delete_live_book(book.name)
        for each in client.markets():
            client.delete_market(each.name)


def spot(level):
    return {"assets": {"A": {"spot": level}}}


def events(response):
    event = {}
    for line in response.iter_lines():
        if line and not line.startswith(":"):
            event |= [line.split(": ", 1)]
        elif event:
            yield event
            event = {}


def test_tick_is_whole_or_nothing_and_may_name_its_version(service, client):
    http = service.alice
    assert http.patch("/v1/markets/desk", json=spot(101)).json() == {"name": "desk", "version": 2}
    refused = http.patch("/v1/markets/desk", json={"rate": 0.04, "assets": {"A": {"spot": 1}, "B": {"spot": -1}}})
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "assets.B.spot")
    for tag, status in (("1", 412), ("latest", 422), ('"2"', 200), ("3", 200)):
        assert http.patch("/v1/markets/desk", json=spot(102), headers={"If-Match": tag}).status_code == status
    assert http.get("/v1/markets/desk").headers["ETag"] == '"4"'
    assert [
        (each.market["rate"], each.market["assets"][0]["spot"]) for each in map(client.market, ["desk"] * 2, (1, 2))
    ] == [(0.03, 100), (0.03, 101)]
    assert [http.get(path).status_code for path in ("/v1/markets/desk?version=5", "/v1/markets/none")] == [404, 404]
    assert http.patch("/v1/markets/none", json={}).status_code == 404
    assert http.delete("/v1/markets/desk").json()["type"] == "urn:requote:market-in-use"


def test_ticks_from_many_senders_each_get_a_version(client):
    names = "ABCD" * 5
    with ThreadPoolExecutor(4) as pool:
        ticks = list(pool.map(lambda name: client.tick("desk", {"assets": {name: {"spot": ord(name)}}}), names))
    assert sorted(each.version for each in ticks) == list(range(2, 22))
    assert [each["spot"] for each in client.market("desk").market["assets"]] == [65, 66, 67, 68]


def test_every_kind_of_request_may_name_a_market(client):
    client.tick("desk", spot(104))
    stored, plain = {"stored": "desk", "assets": ["A"]}, market(0.04, assets=market(0.04)["assets"][:1])
    quote = {"product": PUT, "method": {"seed": 1}}
    expected = bits(requote.Pricer().quote(quote | {"market": plain}).model_dump()) | {"market_version": 2}
    assert bits(client.quote(quote | {"market": stored}).model_dump()) == expected
    markets = stored | {"version": 1}, stored | {"version": 9}, {"stored": "none"}, stored | {"assets": ["Z"]}, plain
    first, *failed, last = client.batch(quote | {"market": each} for each in markets).quotes
    assert (first.result.market_version, last.result.market_version) == (1, None)
    assert first.result.price == pytest.approx(value([position(0, 1, "A", PUT)]))
    assert [each.error.errors[0].field for each in failed] == ["market.version", "market.stored", "market.assets[0]"]
    hedge = {"product": PUT, "event": {"final_at_least": 70}, "real_world": {"drift": 0.05}}
    results = [
        client.book({"market": {"stored": "desk"}, "positions": HELD, "scenarios": [{"spot": 0.1}]}),
        client.compare({"quote": quote | {"market": stored}, "methods": [{"antithetic": True}]}),
        client.partial_hedge(hedge | {"market": stored}),
        client.calibrate({"market": stored, "quotes": [{"expiry": 1, "strike": 100, "volatility": 0.25}]}),
    ]
    assert [each.market_version for each in results] == [2] * 4 and near(results[0].total, value(HELD, 0.04))


def test_book_explains_its_gain_since_a_stored_version(service, client):
    """Against Black and Scholes's formula."""
    client.tick("desk", spot(101))
    held = [position("put", 3, "A", PUT)]
    request, gain = {"market": {"stored": "desk"}, "positions": held}, value(held, 0.01) - value(held)
    for since in (1, {"version": 1}, {"stored": "desk", "version": 1}):
        assert client.book(request | {"since": since}).explanation.causes.spot.value == pytest.approx(gain)
    refused = service.alice.post("/v1/books", json=request | {"since": 3})
    assert (refused.status_code, refused.json()["errors"][0]["field"]) == (422, "since.version")


def test_valuation_is_waited_for_and_follows_changes_of_the_book(service, client):
    first = client.valuation("notes")
    assert (first.market_version, first.book_version) == (1, 1) and near(first.total, value(HELD))
    assert service.alice.get("/v1/live-books/notes", params={"version": 2, "wait": 0.01}).status_code == 202
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(client.valuation, "notes", 2, positions=False)
        client.tick("desk", spot(100.5))
    assert waiting.result().positions == [] and near(waiting.result().total, value(HELD, 0.005))
    held = [HELD[1] | {"quantity": -4}, HELD[2], position("put", 1, "B", PUT)]
    assert client.change_live_book("notes", [held[2], held[0]], remove=[0]).version == 2
    changed = client.valuation("notes")
    assert [each.id for each in changed.positions] == [1, 2, "put"]
    assert near(changed.total, value(held[:2], 0.005) + value(held[2:]))
    with pytest.raises(requote.ServiceError, match="latest version is 2"):
        client.change_live_book("notes", remove=[1], if_version=1)


@pytest.mark.parametrize(
    ("method", "body", "field"),
    [
        ("PUT", {"market": market(), "positions": HELD}, "market"),
        ("PUT", {"market": {"stored": "none"}, "positions": HELD}, "market.stored"),
        ("PUT", {"market": {"stored": "desk", "version": 1}, "positions": HELD}, "market.version"),
        ("PUT", {"market": {"stored": "desk"}, "positions": HELD, "scenarios": [{}]}, "scenarios"),
        ("PUT", {"market": {"stored": "desk"}, "positions": [HELD[0] | {"id": at} for at in range(21)]}, "positions"),
        ("PATCH", {"remove": ["0"]}, "remove[0]"),
        ("PATCH", {"remove": [0, 1, 2]}, "remove"),
        ("PATCH", {"positions": [HELD[0], HELD[0]]}, "positions[1].id"),
    ],
)
def test_bad_book_is_refused_by_its_field_and_changes_nothing(service, client, method, body, field):
    response = service.alice.request(method, "/v1/live-books/notes", json=body)
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, field)
    assert [(each.version, each.positions) for each in client.live_books()] == [(1, 3)]


def test_names_are_text_and_belong_to_their_key(service, client):
    name = "Zürich: 50% & {co}?"
    client.store_market(name, market())
    assert [each.name for each in client.markets()] == [name, "desk"]
    for path in ("/v1/markets/desk", "/v1/live-books/notes", "/v1/live-books/notes/events"):
        assert service.bob.get(path).status_code == 404
    assert service.bob.get("/v1/markets").json() == {"markets": []}
    assert service.alice.put("/v1/markets/a%0Ab", json=market()).json()["errors"][0]["field"] == "name"


def test_stream_begins_with_the_latest_and_ends_with_its_book(service, client):
    client.valuation("notes")
    with service.alice.stream("GET", "/v1/live-books/notes/events") as response:
        stream = events(response)
        first = next(stream)
        client.tick("desk", spot(100.2))
        # Upkeep may tighten a version at any time, which then has a further valuation.
        second = next(each for each in stream if json.loads(each["data"])["market_version"] == 2)
        headers = {"Last-Event-ID": second["id"]}
        with service.alice.stream("GET", "/v1/live-books/notes/events", headers=headers) as again:
            client.delete_live_book("notes")
            *later, end = events(again)
        assert end["event"] == [*stream][-1]["event"] == "problem"
        assert second["id"] not in [each["id"] for each in later]
    found = [(each["event"], json.loads(each["data"])) for each in (first, second)]
    assert [(name, each["market_version"], len(each["positions"])) for name, each in found] == [
        ("valuation", 1, 3),
        ("valuation", 2, 3),
    ]


@pytest.mark.parametrize("victim", ["worker", slow("api"), "store"])
def test_feed_goes_on_through_a_kill_with_no_tick_lost_and_no_cold_start(service, client, victim):
    strike = 100.5 + len(victim)  # Its trades are its own, so that no other test has left them an anchor.
    held = [each | {"product": each["product"] | {"strike": strike + each["id"] / 10}} for each in HELD]
    client.store_live_book("notes", {"market": {"stored": "desk"}, "positions": held, "greeks": ["delta"]})
    anchors = [each.result.anchor.price for each in client.valuation("notes").positions]

    def subscribe():
        versions = []
        for valuation in client.valuations("notes"):
            versions.append(valuation.market_version)
            if near(valuation.total, value(held, 0.004)) and valuation.market_version > 40:
                return versions, valuation

    with ThreadPoolExecutor() as pool:
        subscriber, accepted = pool.submit(subscribe), {}
        for step in range(1, 41):
            if step == 20:
                pool.submit(lambda: kill(service.role(victim), *service.pool() * (victim == "worker"))).result()
            accepted[client.tick("desk", spot(100 + step / 100)).version] = 100 + step / 100
        versions, last = subscriber.result(120)
    assert versions == sorted(versions) and [each.result.anchor.price for each in last.positions] == anchors
    assert {at: client.market("desk", at).market["assets"][0]["spot"] for at in accepted} == accepted
    assert len(accepted) == 40


def test_async_client_and_the_command_follow_a_book(service, client):
    async def follow():
        async with requote.AsyncClient(service.url, ALICE) as own:
            versions = []
            async for valuation in own.valuations("notes", positions=False):
                versions.append(valuation.market_version)
                if len(versions) == 2:
                    return versions
                await own.tick("desk", spot(100.1))

    def watch(*flags):
        command = [*REQUOTE, "watch", "--url", service.url, "--count", "1", *flags]
        return subprocess.run(command, env=environment(api_key=ALICE), capture_output=True, text=True, timeout=60)

    assert asyncio.run(follow()) == [1, 2]
    assert watch("notes").stdout.startswith(f"version 2  {value(HELD, 0.001):.1f}"[:-1])
    assert len(json.loads(watch("notes", "--json").stdout)["positions"]) == 3
    assert ((missing := watch("none")).returncode, "no live book named 'none'" in missing.stderr) == (1, True)


def test_jobs_are_listed_with_their_times_and_their_requests(service):
    before, requests = datetime.now(UTC).replace(microsecond=0), [asian(), {"quotes": [asian(), {"id": 3}]}, asian()]
    with requote.Client(service.url, BOB) as client:
        kinds = ("quote", "batch", "quote")
        jobs = [client.submit(kind, request, wait=60) for kind, request in zip(kinds, requests, strict=True)]
        assert all(before <= each.created_at <= each.ended_at <= datetime.now(UTC) for each in jobs)
        assert client.wait(jobs[0].id) == jobs[0]
        first = client.jobs(limit=2)
        second = client.jobs(after=first.next, limit=2)
        assert [each.model_dump() for each in first.jobs + second.jobs] == [
            each.model_dump(exclude={"progress", "result", "error"}) for each in reversed(jobs)
        ]
        assert second.next is None and [client.request(each.id) for each in jobs] == requests
    assert service.alice.get(f"/v1/jobs/{jobs[0].id}/request").status_code == 404


def test_key_is_rotated_without_a_restart_or_a_loss(service, client):
    new, job_id = "carol-0123456789abcdef", service.alice.submit(asian())
    caller, rotated = service.alice.get("/v1/caller").json()["caller"], service.connect(new)
    assert rotated.get("/v1/markets").status_code == 401
    try:
        service.keys.write_text(f"{ALICE}\n{BOB}\nchangeme\n{new} caller={caller}\n")
        assert all(each.get(f"/v1/jobs/{job_id}").is_success for each in (service.alice, rotated))
        with service.alice.stream("GET", "/v1/live-books/notes/events") as response:
            service.keys.write_text(f"{BOB}\n{new} caller={caller}\n")
            rotated.patch("/v1/markets/desk", json=spot(100.1))
            assert json.loads(list(islice(events(response), 3))[-1]["data"])["status"] == 401
        assert service.alice.get("/v1/markets").status_code == 401
        assert rotated.get("/v1/live-books/notes", params={"version": 2, "wait": 60}).json()["converged"]
        service.keys.write_text("")
        assert rotated.get("/v1/markets").json()["type"] == "urn:requote:keys-unreadable"
    finally:
        service.keys.write_text(f"{ALICE}\n{BOB}\n")
    assert "placeholder" in until(lambda: service.log) and new not in service.log


@pytest.mark.parametrize(
    ("encoding", "pack", "status"),
    [
        ("gzip", gzip.compress, 200),
        ("GZIP", lambda body: gzip.compress(body[:9]) + gzip.compress(body[9:]), 200),
        ("gzip", bytes, 422),
        ("gzip", lambda body: gzip.compress(body)[:-9], 422),
        ("gzip", lambda body: gzip.compress(body + b" " * 2**25), 413),
        ("br", bytes, 415),
    ],
)
def test_body_may_be_gzipped(service, encoding, pack, status):
    headers = httpx.Headers({"Content-Type": "application/json", "Content-Encoding": encoding})
    assert (
        service.alice.post("/v1/quotes", content=pack(json.dumps(asian()).encode()), headers=headers).status_code
        == status
    )
