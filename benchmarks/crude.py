"""Crude path-steps a second on one core, on an Asian call with 18 fixings, and the cost of a path on Sobol points.

Each figure is the best of several runs, in processor time. A processor with AVX-512 is measured again without it.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

from llvmlite import binding
from numpy._core._multiarray_umath import __cpu_dispatch__

from benchmarks import financepy_peer, numpy_peer, quantlib_peer
from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, BLACK_SCHOLES, HESTON, MERTON, dates, market, thesis, timed

_STEPS, _ROUNDS = 18, 7
_CHUNKS = (256, 1024, 4096, 16384)
_CASES = [
    ("Black-Scholes", BLACK_SCHOLES, 1, numpy_peer.black_scholes, 8),
    ("Merton", MERTON, 1, numpy_peer.merton, 5),
    ("Heston", HESTON, 1, numpy_peer.heston, 5),
    ("10 assets", BLACK_SCHOLES, 10, partial(numpy_peer.black_scholes, assets=10), 5),
]


def _figure(name: str, ours: float, theirs: float, at_least: float, more: str = "") -> Figure:
    note = f"{ours * 1e9 / _STEPS:.1f} against {theirs * 1e9 / _STEPS:.1f} ns a path-step{more}"
    return Figure(name, theirs / ours, at_least=at_least, note=note)


def _least_seconds(*actions: Callable[[], object]) -> list[float]:
    """They take turns, so that each meets the same machine."""
    rounds = [[timeit.timeit(action, timer=time.process_time, number=1) for action in actions] for _ in range(_ROUNDS)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def _against_peers(financepy: bool) -> list[Figure]:
    figures, ours = [], {}
    for name, model, assets, levels, target in _CASES:
        paths = 2**20 if assets == 1 else 2**17
        method = {"preset": "crude", "steps_per_year": 6}
        quote = partial(timed, {**thesis(ASIAN, model, assets), "accuracy": {"paths": paths}, "method": method})
        result, (price, error) = quote()[1].result, numpy_peer.asian_call(levels, paths // 8, 1024)
        assert abs(price - result.price) < 4 * math.hypot(error, result.std_error), "the two must price the same trade"
        peers = (partial(numpy_peer.asian_call, levels, paths // 8, chunk) for chunk in _CHUNKS)
        seconds, *theirs = _least_seconds(quote, *peers)
        ours[name] = seconds / paths
        figures.append(_figure(f"{name}, against NumPy", ours[name], min(theirs) / (paths // 8), target))
    plain = ours["Black-Scholes"]
    if financepy:
        pair = financepy_peer.seconds_a_pair()
        figures.append(_figure("Black-Scholes, against FinancePy", plain, pair, 6, "; its antithetic pair counts once"))
        figures.append(_figure("The same, its pair counted as two paths", plain, pair / 2, 6))
    quantlib = min(quantlib_peer.timed_price(quantlib_peer.crude_asian(50_000))[0] for _ in range(5)) / 50_000
    return [*figures, _figure("Black-Scholes, against QuantLib", plain, quantlib, 50)]


def _on_sobol_points(fixings: int, paths: int) -> Figure:
    request = {
        "product": {**ASIAN, "fixings": dates(3, fixings)},
        "market": market([100] * 3, correlation=0.5),
        "method": {"preset": "crude", "sampler": "sobol", "construction": "bridge"},
        "accuracy": {"paths": paths},
    }
    (seconds,) = _least_seconds(partial(timed, request))
    return Figure(f"Three assets and {fixings} fixings, on Sobol points", seconds / paths * 1e6, "µs a path")


def _figures(financepy: bool) -> list[Figure]:
    return [*_against_peers(financepy), _on_sobol_points(12, 2**18), _on_sobol_points(250, 2**14)]


def _without_avx512() -> list[Figure]:
    """In a process of its own, as Numba, NumPy and OpenBLAS choose their instructions when they are loaded."""
    features = binding.get_host_cpu_features()
    if not features.get("avx512f"):
        return []
    features.update({name: False for name in features if name.startswith(("avx512", "avx10", "evex", "gfni"))})
    with tempfile.TemporaryDirectory() as cache:
        settings = {
            "NUMBA_CPU_NAME": "znver3" if binding.get_host_cpu_name().startswith("znver") else "skylake",
            "NUMBA_CPU_FEATURES": features.flatten(),
            "NUMBA_CACHE_DIR": cache,
            "NPY_DISABLE_CPU_FEATURES": " ".join(name for name in __cpu_dispatch__ if "512" in name or "V4" in name),
            "OPENBLAS_CORETYPE": "Haswell",
            "OPENBLAS_NUM_THREADS": "1",
        }
        printed = subprocess.check_output([sys.executable, "-m", "benchmarks.crude", "json"], env=os.environ | settings)
    figures = [Figure(**each) for each in json.loads(printed)]
    return [replace(figure, name=f"AVX2 only: {figure.name}") for figure in figures]


def measure() -> list[Figure]:
    return [*_figures(financepy=True), *_without_avx512()]


if __name__ == "__main__":
    if sys.argv[1:] == ["json"]:
        print(json.dumps([asdict(figure) for figure in _figures(financepy=False)]))
    else:
        show(measure())
