"""Live books and stored markets in the store, a turn at a time."""

import json
from functools import partial

import pytest

from requote import InvalidRequest
from requote.engine.live import book as live_book
from requote.engine.live import job
from requote.engine.live.quoting import Records
from requote.service.documents import feeds
from requote.worker import live
from requote.worker.feeds import BookSummary, Wanted
from requote.worker.markets import LATEST, Known
from requote.worker.purging import purge_ended_jobs
from requote.worker.turns import Turns
from tests.engine.books.books import SIMULATED, market, option, position, value
from tests.service.markets import rough_asset

HELD = [position(at, at + 1, "A", option("asian", "call", 98 + at), method=SIMULATED) for at in range(4)]


class Feed:
    def __init__(self, desk, caller="desk"):
        self.desk, self.caller = desk, caller

    def ask(self, method, *arguments):
        return self.desk.session(lambda session: getattr(session.feeds, method)(self.caller, *arguments), self.caller)

    def write(self, prepare, body, name="m"):
        (before,) = self.ask("versions", [(name, LATEST)], False)
        new = self.desk.check(partial(prepare, name), body, self.caller, Known({(name, LATEST): before}))
        assert self.ask("store_market", name, before, new)

    def tick(self, spot):
        self.write(feeds.tick, {"assets": {"A": {"spot": spot}}})

    def hold(self, positions=HELD, name="b", stored="m"):
        body = {"market": {"stored": stored}, "positions": positions}
        return self.ask("store_book", name, self.desk.check(feeds.book, body, self.caller))

    def latest(self, name="b"):
        found = self.ask("valuation", name, Wanted(), 0)
        return None if isinstance(found, BookSummary) else json.loads(found.json())

    def settled(self):
        while self.desk.admin.exists("requote:shares"):
            self.desk.turns.take()
        return self.latest()

    def count(self, kind):
        return int(self.desk.admin.hget("requote:counts", f"jobs:{kind}:succeeded") or 0)


@pytest.fixture
def feed(desk):
    feed = Feed(desk)
    feed.write(feeds.market, market())
    feed.hold()
    assert feed.latest() is None and feed.settled()["market_version"] == 1
    return feed


def is_right(valuation, tick, held=HELD):
    """By Kemna and Vorst's formula."""
    return abs(valuation["total"]["value"] - value(held, tick)) < 4 * valuation["total"]["std_error"] < 0.4


def test_ticks_that_come_together_are_one_valuation_and_no_job(feed):
    for spot in (100.1, 100.2, 100.3):
        feed.tick(spot)
    valuation = feed.settled()
    assert (valuation["market_version"], feed.count("valuation")) == (4, 2) and is_right(valuation, 0.003)
    assert not feed.desk.admin.keys("requote:job*")


def test_worn_book_is_valued_wide_at_once_and_again_after_its_upkeep(feed):
    feed.tick(108)
    feed.desk.turns.take()
    worn = feed.latest()
    tight = feed.settled()
    assert [(each["market_version"], each["converged"]) for each in (worn, tight)] == [(2, False), (2, True)]
    assert is_right(tight, 0.08) and worn["serial"] != tight["serial"] and feed.count("upkeep")


def test_new_process_needs_no_quote_and_a_new_build_no_paths(feed, monkeypatch):
    before, quotes, program = feed.latest(), [], Records._program
    monkeypatch.setattr(Records, "_program", lambda *arguments: quotes.append(1) or program(*arguments))
    feed.desk.turns = Turns(feed.desk.leases)
    feed.tick(100)
    assert feed.settled()["total"] == before["total"] and not quotes
    monkeypatch.setattr(live, "_BUILD", b"another build")
    feed.desk.turns = Turns(feed.desk.leases)
    feed.tick(100)
    assert feed.settled()["total"] == pytest.approx(before["total"], rel=1e-9) and len(quotes) == len(HELD)


def test_sheets_are_shared_among_workers(feed, monkeypatch):
    monkeypatch.setattr(live_book, "SHEET_POSITIONS", 1)
    monkeypatch.setattr(job, "SLICE_SHEETS", 1)
    workers = [Turns(feed.desk.leases) for _ in range(2)]
    feed.tick(100.5)
    for turn in range(2 + len(HELD)):
        assert feed.latest()["market_version"] == 1
        workers[turn % 2].take()
    valuation = feed.latest()
    assert [each["id"] for each in valuation["positions"]] == [0, 1, 2, 3] and is_right(valuation, 0.005)
    assert all(each._live_books.bytes() for each in workers)


def test_changed_book_is_not_shown_by_its_old_valuation(feed):
    assert feed.hold(HELD[:2]).version == 2 and feed.latest() is None
    assert is_right(feed.settled(), 0, HELD[:2])
    assert feed.desk.admin.hlen(*feed.desk.admin.keys("requote:live:*:records")) == 2


def test_book_that_moves_to_another_market_takes_no_figure_with_it(feed):
    feed.write(feeds.market, market(0.3), "other")
    feed.hold(stored="other")
    assert is_right(feed.settled(), 0.3)


def test_valuation_that_fails_leaves_no_earlier_figure_standing(feed):
    body = {"market": {"stored": "m"}, "positions": HELD, "model": {"type": "merton", "jump_intensity": [0.0] * 4}}
    body["model"] |= {"jump_mean": 0, "jump_volatility": 0.1}
    feed.ask("store_book", "b", feed.desk.check(feeds.book, body))
    feed.write(feeds.market, market(assets=market()["assets"][:2]))
    failed = feed.settled()
    assert (failed["market_version"], failed["total"], failed["positions"]) == (2, None, [])
    assert "model.jump_intensity" in failed["warnings"][0]["message"]


def test_another_callers_book_and_quotes_get_their_turns_beside_an_endless_feed(feed):
    other, quote = Feed(feed.desk, "other"), {"product": HELD[0]["product"], "market": {"stored": "m", "assets": ["A"]}}
    other.write(feeds.market, market())
    other.hold()
    jobs = [feed.desk.submit(quote), feed.desk.submit({"market": market(), "positions": HELD}, "book", "other")]
    for _ in range(1000):
        feed.tick(100)
        feed.desk.turns.take()
        if other.latest() and all(map(feed.desk.has_ended, jobs)):
            return
    pytest.fail("they were starved")


def test_version_is_kept_for_a_hundred_ticks_or_for_as_long_as_its_job(desk):
    feed, quote = Feed(desk), {"product": option("european", "put", 100), "market": {"stored": "m", "assets": ["A"]}}
    feed.write(feeds.market, market(assets=[rough_asset("A", 100, 6, 7)]))
    feed.tick(101)
    job_id = desk.submit(quote)
    desk.admin.zadd("requote:lent:desk", dict.fromkeys(desk.admin.zrange("requote:lent:desk", 0, -1), 0))
    desk.turns.beat()
    for tick in range(105):
        feed.tick(102 + tick / 100)
    assert [bool(each.digest) for each in feed.ask("versions", [("m", at) for at in (1, 2, 3, 7, 8)], False)] == [
        False,
        True,
        False,
        False,
        True,
    ]
    assert desk.admin.hlen("requote:pieces:desk") == 1 + 100 + 1
    result = desk.answer(job_id)
    feed.ask("delete_market", "m")
    assert result["market_version"] == 2 and desk.answer(desk.replay(job_id))["price"] == result["price"]
    with pytest.raises(InvalidRequest, match="no market named 'm'"):
        desk.submit(quote)


def test_deleting_leaves_nothing_in_the_store_or_the_worker(feed):
    feed.tick(108)
    feed.desk.turns.take()
    feed.tick(107)
    feed.ask("delete_book", "b")
    feed.ask("delete_market", "m")
    admin = feed.desk.admin
    for trade in admin.zrange("requote:anchors:desk:by-id", 0, -1):
        feed.desk.ask("forget_anchor", trade.decode())
    admin.zadd("requote:lent:desk", dict.fromkeys(admin.zrange("requote:lent:desk", 0, -1), 0))
    purge_ended_jobs(feed.desk.settings.store_url, 0)
    feed.desk.turns.beat()
    kept = {"counts", "idle", "promised", "spent", "tasks", "upgrade-cursor", "usage", "workers"}
    assert {key.decode().removeprefix("requote:") for key in admin.scan_iter()} <= kept
    assert (admin.hget("requote:usage", "desk"), admin.get("requote:promised")) == (b"0", b"0")
    assert not feed.desk.turns._live_books.ids()
