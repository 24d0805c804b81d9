"""The order in which a caller's books run, what they count for, and their deadlines."""

import pytest

from requote.engine.jobs import Book
from requote.worker import pauses
from requote.worker.leases import STEP
from requote.worker.link import Refused
from tests.service.books import book
from tests.service.trades import asian, bits


def test_feed_of_books_ends_in_order_and_the_first_long_before_the_last_begins(desk):
    ids, ended = [desk.submit(book("fed", 3, 100 + tick / 10), "book") for tick in range(8)], []
    while len(ended) < len(ids):
        desk.admin.hdel("requote:spent", "requote:queue:desk:books:followers")  # Their credit depends on the clock.
        desk.turns.take()
        ended += [each for each in ids if each not in ended and desk.has_ended(each)]
        assert [desk.ask("read", each).status for each in ids[len(ended) + 1 :]] == ["queued"] * (7 - len(ended))
    assert ended == ids


def test_small_book_passes_an_endless_one_and_those_that_wait_for_it(desk):
    endless = book("endless", 2, accuracy={"std_error": 1e-9, "max_seconds": 3600})
    first, second = desk.submit(endless, "book"), desk.submit(endless, "book")
    assert desk.answer(desk.submit(book("small", 1), "book"))["total"]
    assert [desk.ask("read", each).status for each in (first, second)] == ["running", "queued"]


def test_book_counts_by_its_positions_and_scenarios_towards_the_limit(desk):
    desk.settings.max_queued_quotes = 100
    stressed = book("counted", 19, scenarios=[{"spot": 0.01}] * 20)
    ids = [desk.submit(stressed, "book") for _ in range(2)]
    with pytest.raises(Refused) as refusal:
        desk.submit(stressed, "book")
    assert refusal.value.code == "too-much-queued"
    for each in [*ids, desk.submit(asian())]:
        desk.ask("cancel", each)
    assert desk.submit(book("larger than the limit", 200), "book")


@pytest.mark.parametrize(("clock", "valued"), [(1e9, 3), (1001, 12), (2001, 12)], ids=["over", "halfway", "limit"])
def test_book_that_runs_out_of_time_keeps_its_finished_slices_and_is_replayed_to_the_bit(desk, clock, valued):
    job_id = desk.submit(book("late", 11, accuracy={"paths": 2048, "max_seconds": 2000}), "book")
    while desk.admin.hlen(f"requote:job:{job_id}:parts") < 3:
        desk.turns.take()
    # As when the next slice is broken off, the round is closed with the three that have finished.
    desk.admin.hset(f"requote:job:{job_id}", mapping={"clock": clock, "free": STEP})
    result = desk.answer(job_id)
    assert sum(each["status"] == "succeeded" for each in result["positions"]) == valued
    assert (result["total"] is not None) == (valued == 12)
    assert bits(desk.answer(desk.replay(job_id))) == bits(result)


def test_book_that_is_still_being_read_at_its_deadline_is_not_valued_and_is_replayed_so(desk, monkeypatch):
    monkeypatch.setattr(pauses, "PAUSE_SECONDS", 0)
    job_id = desk.submit(book("unread", 2, scenarios=[{"name": "calm"}], value_at_risk=[0.9]), "book")
    desk.admin.hset(f"requote:job:{job_id}", "clock", 1e9)
    monkeypatch.setattr(Book, "program", None)
    result = desk.answer(job_id)
    assert [(each["id"], each["error"]["type"]) for each in result["positions"]] == [
        (at, "urn:requote:not-valued") for at in range(3)
    ]
    assert (result["total"], result["scenarios"][0]["pnl"], result["value_at_risk"][0]["loss"]) == (None, None, None)
    assert desk.answer(desk.replay(job_id)) == result
