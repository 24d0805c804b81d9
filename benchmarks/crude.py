"""Crude path-steps a second on one core, on an Asian call with 18 fixings. Each figure is the best of several runs."""

import math
from functools import partial

from benchmarks import financepy_peer, numpy_peer, quantlib_peer
from benchmarks.report import Figure, best_seconds, show
from benchmarks.trades import ASIAN, BLACK_SCHOLES, HESTON, MERTON, thesis, timed

_STEPS = 18
_CASES = [
    ("Black-Scholes", BLACK_SCHOLES, 1, numpy_peer.black_scholes, 8),
    ("Merton", MERTON, 1, numpy_peer.merton, 5),
    ("Heston", HESTON, 1, numpy_peer.heston, 5),
    ("10 assets", BLACK_SCHOLES, 10, partial(numpy_peer.black_scholes, assets=10), 5),
]


def _figure(name: str, ours: float, theirs: float, at_least: float, more: str = "") -> Figure:
    note = f"{ours * 1e9 / _STEPS:.1f} against {theirs * 1e9 / _STEPS:.1f} ns a path-step{more}"
    return Figure(name, theirs / ours, at_least=at_least, note=note)


def measure() -> list[Figure]:
    figures, ours = [], {}
    for name, model, assets, levels, target in _CASES:
        paths = 2**20 if assets == 1 else 2**17
        method = {"preset": "crude", "steps_per_year": 6}
        runs = [
            timed({**thesis(ASIAN, model, assets), "accuracy": {"paths": paths}, "method": method}) for _ in range(7)
        ]
        ours[name], result = min(seconds for seconds, _ in runs) / paths, runs[0][1].result
        price, error = numpy_peer.asian_call(levels, paths // 8, 1024)
        assert abs(price - result.price) < 4 * math.hypot(error, result.std_error), "the two must price the same trade"
        chunks = (256, 1024, 4096, 16384)
        theirs = min(best_seconds(partial(numpy_peer.asian_call, levels, paths // 8, chunk)) for chunk in chunks)
        figures.append(_figure(f"{name}, against NumPy", ours[name], theirs / (paths // 8), target))
    pair, plain = financepy_peer.seconds_a_pair(), ours["Black-Scholes"]
    figures.append(_figure("Black-Scholes, against FinancePy", plain, pair, 6, "; its antithetic pair counts once"))
    figures.append(_figure("The same, its pair counted as two paths", plain, pair / 2, 6))
    quantlib = min(quantlib_peer.timed_price(quantlib_peer.crude_asian(50_000))[0] for _ in range(5)) / 50_000
    return [*figures, _figure("Black-Scholes, against QuantLib", plain, quantlib, 50)]


if __name__ == "__main__":
    show(measure())
