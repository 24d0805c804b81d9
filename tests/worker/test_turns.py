"""Turns that the test takes itself, one at a time, on a real Redis."""

import time
from types import SimpleNamespace

import pytest
import redis

from requote.engine.market.surface import fitted
from requote.engine.numerics import clock
from requote.worker import pauses
from requote.worker.leases import Lease
from tests.service.markets import rough_asset
from tests.service.stores import anchors_in


def asian(spot=100, **accuracy):
    return {
        "product": {"type": "asian", "option": "call", "strike": 100, "fixings": [0.5, 1]},
        "market": {"rate": 0.05, "assets": [{"spot": spot, "volatility": 0.2}]},
        "method": {"preset": "crude", "resimulation": "auto"},
        "accuracy": accuracy,
    }


@pytest.mark.parametrize("call", ["recall", "pin"])
def test_an_outage_within_a_turn_does_not_count_against_max_seconds(desk, monkeypatch, call):
    script, counter, hours = desk.leases._scripts[call], time.perf_counter, []

    def away_at_first(args):
        if not hours:
            hours.append(1)
            raise redis.ConnectionError
        return script(args=args)

    monkeypatch.setitem(desk.leases._scripts, call, away_at_first)
    monkeypatch.setattr(time, "perf_counter", lambda: counter() + 3600 * sum(hours))
    request = asian(std_error=0.002, max_seconds=600)
    answer = desk.answer(desk.submit({"quotes": [request]}, "batch") if call == "pin" else desk.submit(request))
    result = answer["quotes"][0]["result"] if call == "pin" else answer
    assert hours and result["std_error"] <= 0.002


@pytest.mark.parametrize("how", ["deleted", "expired"])
def test_a_refinement_in_flight_does_not_bring_back_a_lost_anchor(desk, monkeypatch, how):
    for spot in (100, 100.1):
        desk.answer(desk.submit(asian(spot, std_error=0.2)))
    (key,), end, statuses = desk.admin.keys("requote:anchor:*"), Lease.end, []

    def lose_and_end(lease, ending, write, pieces):
        if how == "deleted":
            desk.ask("forget_anchor", write.trade)
        else:
            desk.admin.zadd("requote:anchors:desk:by-expiry", {write.trade: 0})
            desk.turns.beat()
        statuses.append(ending.status)
        return end(lease, ending, write, pieces)

    monkeypatch.setattr(Lease, "end", lose_and_end)
    desk.admin.hset("requote:idle", "credit", 1e6)
    while desk.turns.take():
        pass
    assert set(statuses) == {"succeeded"}
    assert not desk.admin.exists(key) and not desk.admin.keys("requote:job:refinement:*")


def test_a_refinement_that_is_due_gets_its_share_beside_work_that_never_ends(desk):
    for spot in (100, 100.1):
        desk.answer(desk.submit(asian(spot, std_error=0.2)))
    desk.submit(asian(paths=10**12))
    for credit, refined in ((0.9, False), (1e6, True)):
        desk.admin.hset("requote:idle", mapping={"credit": credit, "owed": 1})
        for _ in range(10):
            desk.turns.take()
        (key,) = desk.admin.keys("requote:anchor:*")
        assert anchors_in(desk.admin, key.decode())[0].refined == refined


@pytest.mark.parametrize("guest", [{"quotes": [asian(-1)]}, {"quotes": [asian(paths=64)]}], ids=["bad", "good"])
def test_host_keeps_its_lease_however_its_guests_pause_and_end(desk, monkeypatch, guest):
    """Every pause is due, and each call to the store is followed by a heartbeat that must renew every lease."""
    monkeypatch.setattr(pauses, "PAUSE_SECONDS", 0)
    monkeypatch.setattr(pauses, "GUEST_SECONDS", 3600)
    host = desk.submit(asian(paths=64))
    call, guests, held_together = desk.leases.call, [], []

    def call_and_beat(name, *arguments):
        if name == "holds" and not guests:
            guests.append(desk.submit(guest, "batch", "other"))
        if name == "claim" and arguments[-2]:  # The host has run long enough to take any guest.
            arguments = (*arguments[:-1], 1)
        reply = call(name, *arguments)
        if name not in ("beat", "upgrade") and (held := desk.admin.hkeys("requote:held")):
            held_together.append(len(held))
            desk.admin.zadd("requote:leases", dict.fromkeys(held, 0))
            desk.turns.beat()
        return reply

    monkeypatch.setattr(desk.leases, "call", call_and_beat)
    assert desk.answer(host)["paths"] == 64 and desk.answer(guests[0], "other")
    assert max(held_together) == 2 and desk.admin.hget("requote:counts", "lost_turns") is None


def test_surface_is_fitted_once_for_each_caller(desk):
    request, fits = asian(paths=64), []
    request["market"]["assets"] = [rough_asset("apart", 100, expiries=2)]
    for caller in ("desk", "desk", "other"):
        before = fitted.misses
        desk.answer(desk.submit(request, caller=caller), caller)
        fits.append(fitted.misses - before)
    assert fits == [1, 0, 1]


@pytest.mark.parametrize(("kind", "counted"), [("quote", 1.0), ("batch", 0.0)])
def test_each_pause_counts_against_max_seconds_for_half_a_second_at_most(desk, monkeypatch, kind, counted):
    time_now = SimpleNamespace(perf_counter=lambda: 0.0)
    monkeypatch.setattr(clock, "time", time_now)
    desk.submit(asian() if kind == "quote" else {"quotes": [asian()]}, kind)
    with desk.leases.claim() as lease:
        for resumed_at in (10.0, 20.0):
            with lease.paused():
                time_now.perf_counter = lambda resumed_at=resumed_at: resumed_at
        assert (lease.elapsed, lease.job_clock) == pytest.approx((0, counted), abs=1e-6)
