"""Records a whole store as a sample: `python tests/worker/record_sample.py FILE`, in the release's own checkout.

The store has ended and half-run jobs of every kind, and anchors with Greeks, a surface and an exercise policy.
It has a stored market too, and a live book on it.
"""

import base64
import json
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, "")  # the checkout whose release is recorded

from tests.harness import Service, until
from tests.service.books import book
from tests.service.trades import asian, crude, endless

TEN_YEARS = 3650 * 86_400


def example(name, **changes):
    return json.loads(Path(f"examples/{name}.json").read_text()) | changes


def with_greeks(spot):
    return asian(spot, "Greeks", resimulation="aligned") | {"greeks": ["delta", "gamma", "vega", "rho", "theta"]}


def on_surface(request):
    quotes = [{"expiry": 3, "strike": strike, "volatility": 0.3 - strike / 1000} for strike in range(60, 150, 5)]
    request["market"]["assets"][0]["volatility"] = {"quotes": quotes, "spot": 100}
    return request | {"accuracy": {"paths": 256}, "method": {"steps_per_year": 6, "resimulation": "aligned"}}


def bermudan(paths, **method):
    return example("bermudan", accuracy={"paths": paths}, method=method)


def hedge(paths):
    return example("partial-hedge", accuracy={"paths": paths}, method={"seed": 3, "closed_form": False})


def comparison(paths):
    return {"quote": crude(paths), "methods": [{"preset": "crude", "antithetic": True}]}


ENDED = {
    "quote with Greeks": ("quotes", with_greeks(100)),
    "re-quote with Greeks": ("quotes", with_greeks(100.5)),
    "bermudan": ("quotes", bermudan(20_000)),
    "bermudan with a stored policy": ("quotes", bermudan(30_000)),
    "quote out of time": ("quotes", endless(max_seconds=0.1)),
    "batch": ("batches", {"quotes": [with_greeks(100.2), asian(spot=-1), asian(spot=float("nan"))]}),
    "comparison": ("comparisons", comparison(20_000)),
    "partial hedge": ("partial-hedges", hedge(20_000)),
    "quote on a surface": ("quotes", on_surface(asian(100, "smile"))),
    "re-quote on a surface": ("quotes", on_surface(asian(100.1, "smile"))),
    "book on a surface": ("books", on_surface(book("smile", 2, 100.2, scenarios=[{"spot": 0.1}]))),
    "book out of time": ("books", book("late", 1, accuracy={"std_error": 1e-9, "max_seconds": 0.1})),
}
HALF_RUN = {
    "batch": ("batches", {"quotes": [crude(5000), crude(2_000_000), crude(5000, seed=2)]}),
    "quote": ("quotes", crude(2_000_000)),
    "bermudan": ("quotes", bermudan(400_000, seed=2, resimulation="off")),
    "comparison": ("comparisons", comparison(800_000)),
    "partial hedge": ("partial-hedges", hedge(1_500_000)),
    "book": ("books", book("half-run", 1, accuracy={"paths": 1_000_000}, method={"seed": 1, "preset": "crude"})),
}


def text(value):
    """JSON for what Redis returned. Bytes that are no text become {"base64": ...}."""
    if isinstance(value, dict):
        return {name.decode(): text(member) for name, member in value.items()}
    if isinstance(value, list | set):
        return [text(member) for member in value]
    if isinstance(value, bytes):
        is_text = value.isascii() and value.decode().isprintable()
        return value.decode() if is_text else {"base64": base64.b64encode(value).decode()}
    return value


def dump(store):
    readers = {
        "string": store.get,
        "hash": store.hgetall,
        "set": store.smembers,
        "list": lambda key: store.lrange(key, 0, -1),
        "zset": lambda key: dict(store.zrange(key, 0, -1, withscores=True)),
    }
    kinds = {key.decode(): store.type(key).decode() for key in sorted(store.keys())}
    return {
        key: {"type": kind, "ttl": store.ttl(key), "value": text(readers[kind](key))} for key, kind in kinds.items()
    }


def record(service, store):
    def submit(name, route, request, wait=0):
        headers = {"Content-Type": "application/json", "Idempotency-Key": name}
        response = service.client.post(f"/v1/{route}?wait={wait}", content=json.dumps(request), headers=headers)
        return {"id": response.raise_for_status().json()["id"], "route": route, "request": json.dumps(request)}

    ended = {name: submit(name, *job, wait=60) for name, job in ENDED.items()}
    ended["cancelled quote"] = submit("cancelled quote", "quotes", endless())
    service.client.delete(f"/v1/jobs/{ended['cancelled quote']['id']}")
    for job in ended.values():
        job["served"] = service.client.get(f"/v1/jobs/{job['id']}").text
    put = {"id": 1, "assets": ["live"], "product": {"type": "european", "option": "put", "strike": 100, "expiry": 1}}
    service.client.put("/v1/markets/desk", json=on_surface(asian(100, "live"))["market"]).raise_for_status()
    service.client.put("/v1/live-books/book", json={"market": {"stored": "desk"}, "positions": [put]})
    service.client.patch("/v1/markets/desk", json={"assets": {"live": {"spot": 100.1}}}).raise_for_status()
    valuation = service.client.get("/v1/live-books/book", params={"version": 2, "wait": 60}).json()
    half_run = {}
    for name, job in HALF_RUN.items():
        half_run[name] = submit(f"half-run {name}", *job)
        journal = f"requote:job:{half_run[name]['id']}{'.1' if name == 'batch' else ''}:journal"
        until(lambda journal=journal: store.llen(journal))
    service.pool()[0].suspend()
    keys = dump(store)
    assert sum(key.endswith(":journal") for key in keys) == len(HALF_RUN), "a job ended too soon"
    anchors = service.client.get("/v1/anchors").json()
    return {"ended": ended, "half_run": half_run, "anchors": anchors, "valuation": valuation, "keys": keys}


if __name__ == "__main__":
    settings = {
        "workers": 1,
        "lease_seconds": 2,
        "refinement_share": 0,
        "anchor_ttl_seconds": TEN_YEARS,
        "job_ttl_seconds": TEN_YEARS,
    }
    with tempfile.TemporaryDirectory() as folder, Service(folder, **settings) as service, service.redis() as store:
        Path(sys.argv[1]).write_text(json.dumps(record(service, store), indent=1) + "\n")
