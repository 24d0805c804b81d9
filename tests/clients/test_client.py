import asyncio
import json
import re
import threading
from contextlib import contextmanager
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from requote.engine import InvalidRequest, Pricer
from requote.service.client import AsyncClient, Client, ServiceError
from requote.service.examples import load_examples
from tests.clients.trades import BLACK_SCHOLES_CALL, BOOK, ENDLESS, EUROPEAN, JOBS, asian, edited
from tests.harness import ROOT

pytestmark = pytest.mark.xdist_group("service")


@pytest.fixture
def client(service):
    with Client(service.url) as connected:
        yield connected


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that the blocking client would have slept."""
    slept = []
    monkeypatch.setattr("requote.service.client.time", SimpleNamespace(sleep=slept.append))
    return slept


@contextmanager
def faulty_proxy(service, faults):
    """Passes POSTs on, and spoils the answer to each with the next of `faults`. Yields its URL and the jobs' ids."""
    faults, job_ids = iter(faults), []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            headers = {name: self.headers[name] for name in ("Content-Type", "Idempotency-Key")}
            body = self.rfile.read(int(self.headers["Content-Length"]))
            job = service.client.ended(service.client.post(self.path, content=body, headers=headers).json()["id"])
            job_ids.append(job["id"])
            fault = next(faults, None)
            if fault == "hang up":
                return
            if fault == "newer server":
                job["result"]["method"]["novelty"] = job["result"]["novelty"] = job["novelty"] = 1
            self.send_response(fault if isinstance(fault, int) else 200)
            if fault == 429:
                self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(b"<h1>Sorry</h1>" if isinstance(fault, int) else json.dumps(job).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", job_ids
        finally:
            server.shutdown()


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_both_clients_and_the_library_do_each_kind_of_job(client, service, job):
    async def later():
        async with AsyncClient(service.url) as other:
            return await job.run_on(other)

    for result in (job.run_on(client), asyncio.run(later()), job.run_on(Pricer())):
        assert (type(result).__name__, job.figure(result)) == (job.shape, job.expected)
        assert len(repr(result)) < 400
        assert result._repr_html_().startswith("<table>")


def test_async_client_retries_watches_and_overlaps_its_calls(service):
    async def session(proxy):
        async with AsyncClient(proxy) as client:
            assert (await client.quote(EUROPEAN)).price == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-6)
        async with AsyncClient(service.url) as client:
            job = await client.submit("quote", ENDLESS)
            quotes = asyncio.gather(*(client.quote(EUROPEAN | {"id": number}) for number in range(5)))

            async def cancel_after_the_quotes(seen):
                if quotes.done():
                    await client.cancel(seen.id)

            assert (await client.wait(job.id, watch=cancel_after_the_quotes)).status == "cancelled"
            assert [result.id for result in await quotes] == [0, 1, 2, 3, 4]

    with faulty_proxy(service, ["hang up"]) as (url, job_ids):
        asyncio.run(session(url))
    assert job_ids == [job_ids[0]] * 2


def test_numpy_and_pandas_values_reach_the_service(client):
    product = {"strike": np.int64(100), "expiry": pd.Timestamp("2027-12-18")}
    request = edited(EUROPEAN, product=product, market={"as_of": np.datetime64("2026-12-18")})
    result = client.quote(request, idempotency_key=np.int64(5), timeout=np.float32(100))
    assert result.price == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-6)


def test_any_text_is_an_idempotency_key_of_its_own(client):
    keys = ["ordre", "ordre ", " ordre", "ordré", "ordr%C3%A9", "注文", "or\r\ndre", "é" * 300, "\udc80", " "]
    first, again = ([client.submit("quote", EUROPEAN, idempotency_key=key).id for key in keys] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(keys)


def test_plain_key_is_the_one_that_another_client_would_send(client, service):
    job = service.client.post("/v1/quotes", json=EUROPEAN, headers={"Idempotency-Key": "by curl"}).json()
    assert client.submit("quote", EUROPEAN, idempotency_key="by curl").id == job["id"]


def test_schedule_is_answered_at_once(client, service):
    steps = {"start": "2027-07-01", "end": "2027-07-07", "every": "1B", "calendar": "XNYS"}
    assert service.client.post("/v1/schedules", json=steps).json() == {"times": client.schedule(steps).times}
    assert client.schedule(steps).times == ["2027-07-02", "2027-07-06", "2027-07-07"]  # 4 July is kept on the 5th
    assert client.schedule({**steps, "every": "2B"}).warnings[0].code == "schedule_ends_early"
    with pytest.raises(InvalidRequest, match=r"^calendar: XNYS covers .* not 2101"):
        client.schedule({**steps, "end": "2101-01-05"})


def test_second_quote_uses_the_first(client):
    request = edited(asian("client"), method={"resimulation": "aligned"})
    first = client.quote(request)
    request["market"]["assets"][0]["spot"] += 0.1
    assert client.quote(request).anchor.price == first.price


def test_python_dates_are_sent_as_iso_dates(client):
    request = edited(EUROPEAN, product={"expiry": date(2027, 12, 18)}, market={"as_of": date(2026, 12, 18)})
    assert client.quote(request).price == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-6)


def test_batch_makes_a_data_frame_in_which_a_bad_quote_fails_alone(client):
    good = edited(EUROPEAN, market={"assets": [{"name": "SPX", "spot": 100, "volatility": 0.2}]})
    quotes = [edited(EUROPEAN, market={"rate": "5%"}) | {"id": "bad"}, good | {"id": "good", "greeks": ["delta"]}]
    served, own = client.batch(iter(quotes)), Pricer().batch(iter(quotes))
    assert served.rows() == own.rows()
    assert served.quotes[0].error == own.quotes[0].error
    frame = pd.DataFrame(served.rows()).set_index("id")
    assert list(frame.status) == ["failed", "succeeded"]
    assert frame.error["bad"].startswith("market.rate: '5%' is a percentage")
    assert frame.price.dtype == float and np.isnan(frame.price["bad"])
    assert frame.delta_SPX["good"] == pytest.approx(0.636831, abs=1e-6)  # N(0.35)


def test_book_goes_from_data_frames_to_data_frames(client):
    positions = pd.DataFrame(BOOK["positions"] * 2).assign(id=[7, 8], quantity=np.array([3, -1]))
    scenarios = pd.DataFrame({"name": ["flat", "fall"], "spot": [0, -0.1]})
    book = client.book(BOOK | {"positions": positions, "scenarios": scenarios, "greeks": np.array(["delta"])})
    values = pd.DataFrame(book.rows()).set_index("id").value
    assert dict(values) == pytest.approx({7: 3 * BLACK_SCHOLES_CALL, 8: -BLACK_SCHOLES_CALL}, abs=1e-5)
    assert book.greeks.delta["SPX"].value == pytest.approx(2 * 0.636831, abs=1e-5)  # N(0.35)
    gains = pd.DataFrame(book.scenario_rows()).set_index("name").pnl
    at_90 = 5.091222  # by Black and Scholes's formula
    assert dict(gains) == pytest.approx({"flat": 0, "fall": 2 * (at_90 - BLACK_SCHOLES_CALL)}, abs=1e-5)


def test_comparison_is_typed(client):
    result = client.compare({"quote": asian("compared"), "methods": [{"preset": "crude", "sampler": "sobol"}]})
    assert [each.method.sampler for each in result.methods] == ["sobol"]
    assert result.methods[0].variance_ratio > 10


def test_partial_hedge_is_typed(client):
    cost = client.partial_hedge(load_examples()["partial-hedge"].request).cost
    assert cost.value == pytest.approx(5.084095, abs=4 * cost.std_error + 1e-5)  # by quadrature


def test_bad_request_raises_what_the_engine_raises(client):
    with pytest.raises(InvalidRequest) as raised:
        client.quote(edited(EUROPEAN, product={"strike": float("nan")}))
    assert [error.field for error in raised.value.errors] == ["product.strike"]


def test_idempotency_key_returns_the_first_job_and_refuses_another_request(client):
    first = client.quote(asian("once"), idempotency_key="order 17")
    assert client.quote(asian("once"), idempotency_key="order 17") == first
    with pytest.raises(ServiceError) as raised:
        client.quote(EUROPEAN, idempotency_key="order 17")
    assert raised.value.problem.status == 409


def test_wait_shows_progress_and_returns_the_cancelled_job(client):
    job = client.submit("quote", ENDLESS)
    with pytest.raises(TimeoutError, match=job.id):
        client.wait(job.id, timeout=0.05)
    assert client.wait(job.id, watch=lambda seen: seen.progress and client.cancel(seen.id)).status == "cancelled"


def test_quote_that_timed_out_is_found_again_by_its_key(client):
    with pytest.raises(TimeoutError):
        client.quote(ENDLESS, idempotency_key="slow", timeout=0)
    client.cancel(client.submit("quote", ENDLESS, idempotency_key="slow").id)
    with pytest.raises(ServiceError, match="cancelled"):
        client.quote(ENDLESS, idempotency_key="slow")


def test_lost_answers_are_retried_without_a_second_job(service, pauses):
    with faulty_proxy(service, ["hang up", 502, 503]) as (url, job_ids), Client(url) as client:
        assert client.quote(EUROPEAN).price == pytest.approx(BLACK_SCHOLES_CALL, abs=1e-6)
    assert job_ids == [job_ids[0]] * 4
    assert pauses == [0.1, 0.2, 0.4]


def test_retry_after_is_obeyed(service, pauses):
    with faulty_proxy(service, [429]) as (url, _), Client(url) as client:
        client.quote(EUROPEAN)
    assert pauses == [1]


def test_answer_that_is_not_the_services_is_an_error_and_not_retried(service):
    with faulty_proxy(service, [404]) as (url, job_ids), Client(url) as client:
        with pytest.raises(ServiceError, match=r"404.*Check the URL"):
            client.quote(EUROPEAN)
        assert len(job_ids) == 1


def test_fields_that_a_newer_server_adds_are_ignored(service):
    with faulty_proxy(service, ["newer server"]) as (url, _), Client(url) as client:
        assert client.quote(EUROPEAN).method.closed_form


def test_python_in_the_manual_runs(service, monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/clients.md").read_text(encoding="utf-8").replace("http://127.0.0.1:8000", service.url)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["warm"].anchor.price == names["cold"].price


def test_retries_give_up(closed_port):
    client = Client(f"http://127.0.0.1:{closed_port}", retry_seconds=0.2)
    with client, pytest.raises(ServiceError, match="Cannot reach"):
        client.quote(EUROPEAN)


@pytest.mark.parametrize(
    ("url", "key"), [("localhost:8000", None), ("http://localhost:port", None), ("http://localhost", "sécret")]
)
def test_bad_url_or_key_is_refused_at_once(url, key):
    with pytest.raises(ValueError, match=r"URL|API key"):
        Client(url, key)
