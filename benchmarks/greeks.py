"""What Greeks add to a price's time, and how quiet they are.

`python -m benchmarks.greeks FILE` takes the trades in a JSON list of `{"name", "request"}` in place of the desk's note.
Each is a cold quote at the default accuracy, with its surfaces' fit, and each figure is a median over seeds.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.desk_trades import TRADES, listed_trades, note_on
from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, Json, thesis, timed, unseen
from requote.engine.spec.results import Greeks

_METHODS = {"crude": {}, "Sobol points": {"sampler": "sobol", "construction": "pca"}}
_MAIN_ERRORS = {"delta": 0.0025, "gamma": 0.0015, "vega": 0.004}
"""For each 100 of notional or of spot: for 1% of the spot, for that twice, and for a point."""
_FIRST_ORDER = ["delta", "vega", "rho", "theta", "dividend", "correlation"]
_ALL = [*_FIRST_ORDER, "gamma", "cross_gamma", "vanna", "rho_by_pillar", "vega_by_bucket"]
_SEEDS = 5


def _on_the_same_paths() -> Iterator[Figure]:
    def seconds(method: Json, greeks: list[str]) -> float:
        request = {**thesis(ASIAN, assets=10), "accuracy": {"paths": 2**17}, "method": {"preset": "crude", **method}}
        return min(timed({**request, "greeks": greeks})[0] for _ in range(5))

    for name, method in _METHODS.items():
        alone, first_order = seconds(method, []), ["delta", "vega", "rho"]
        yield Figure(f"With 10 deltas, 10 vegas and rho, {name}", seconds(method, first_order) / alone, at_most=3)
        more = seconds(method, [*first_order, "gamma", "theta"])
        yield Figure(f"With 10 gammas and theta too, {name}", more / alone)


def _cold(request: Json, greeks: list[str], seeds: int) -> tuple[float, list[Greeks]]:
    """The time with these Greeks over that of the price alone, and each seed's Greeks."""
    timed(unseen(request, 0) | {"greeks": greeks, "accuracy": {"paths": 64}})
    alone, together = (
        [timed(unseen(request, 2 * seed + bool(wanted)) | {"greeks": wanted}, seed) for seed in range(1, 1 + seeds)]
        for wanted in ([], greeks)
    )
    price, both = (np.median([seconds for seconds, _ in runs]) for runs in (alone, together))
    return float(both / price), [finished.result.greeks for _, finished in together]


def _main_greeks(name: str, request: Json) -> Iterator[Figure]:
    cost, found = _cold(request, list(_MAIN_ERRORS), _SEEDS)
    yield Figure(f"{name}: delta, gamma and vega", cost, at_most=4)
    spots = np.array([asset["spot"] for asset in request["market"]["assets"]])
    size = request["product"].get("notional") or spots.max()
    for (greek, most), moves in zip(_MAIN_ERRORS.items(), (spots / 100, (spots / 100) ** 2, 0.01), strict=True):
        errors = np.array([[each.std_error for each in getattr(greeks, greek)] for greeks in found]) * moves
        worst = errors.max(1) * 100 / size
        yield Figure(f"Its largest error of {greek}", np.median(worst), "", at_most=most, note=f"to {worst.max():.2g}")


def _all_greeks(name: str, request: Json) -> Iterator[Figure]:
    cost, (greeks, *_) = _cold(request, _ALL, 3)
    yield Figure(f"{name}: all but volga and vega_by_expiry", cost, at_most=6)
    buckets = [(abs(row["value"]), row["std_error"]) for row in greeks.rows() if row["greek"] == "vega_by_bucket"]
    sizes, errors = np.array(sorted(buckets, reverse=True)).T
    for whole, total in (("its vega", abs(sum(each.value for each in greeks.vega))), ("all their sizes", sizes.sum())):
        count = np.searchsorted(sizes.cumsum(), 0.9 * total) + 1
        shares = 100 * errors[:count] / sizes[:count]
        note = f"{count} buckets, with a median of {np.median(shares):.2g}%"
        yield Figure(f"The worst error of the largest buckets, to 0.9 of {whole}", shares.max(), "%", None, 10, note)


def _by_assets() -> Iterator[Figure]:
    for name, accuracy in (("at the default accuracy", {}), ("on 65,536 paths", {"paths": 2**16})):
        few, many = (_cold(note_on(count) | {"accuracy": accuracy}, _FIRST_ORDER, 1)[0] for count in (3, 30))
        note = f"{few:.1f} and {many:.1f} prices"
        yield Figure(f"First-order risks on 30 smiles over 3, {name}", many / few, at_most=1.5, note=note)


def measure(trades: dict[str, Json] | None = None) -> list[Figure]:
    """Only the first of the trades gets all the Greeks."""
    trades = trades or {"Phoenix under a smile": TRADES["Phoenix under a smile"]}
    main = [figure for name, request in trades.items() for figure in _main_greeks(name, request)]
    return [*_on_the_same_paths(), *main, *_all_greeks(*next(iter(trades.items()))), *_by_assets()]


if __name__ == "__main__":
    show(measure(listed_trades()))
