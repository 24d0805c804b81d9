"""A scripted three-year quarterly Phoenix on the worst of three assets, against DAL and ORE, in processor time.

A path's time is at each engine's fastest settings, less what it takes for a few paths. Our time to an error is that of
a cold `auto` quote, whose error includes its grid's bias. The peers report no error, and with a smile would need many
minutes, so their time is projected from shorter runs: their noise, from the six orders of the assets, which have one
price; the bias of their Euler steps, from a monthly grid; and the cheapest steps and paths that those allow.
"""

import itertools
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import phoenix_note
from benchmarks.report import Figure, show
from benchmarks.trades import Json, timed

_REQUIREMENTS = ["dal-python==2026.10.18", "open-source-risk-engine==1.8.17.0"]
_WEEKLY, _MONTHLY, _QUARTERLY = 52, 12, 4
_FEW_PATHS = 1024
_SOBOL_RATE = 0.6
"""On this note, Sobol's error falls as about this power of the paths."""
_BIAS_SHARE = _SOBOL_RATE / (1 + _SOBOL_RATE)
"""The share of the squared error that it is cheapest to leave to a bias in proportion to the step."""
_FLAT_AGREEMENT, _SMILE_AGREEMENT = 0.05, 0.25
"""Of a notional of 100. With a smile, a peer's price is extrapolated from two coarse grids."""

Pricing = Callable[..., tuple[float, float]]
"""From a note, steps a year, paths and any options, to seconds and a price."""


class Peer(NamedTuple):
    """An engine, the options at which it converges fastest, and the paths of its longest run."""

    name: str
    options: Json
    paths: int


_DAL = Peer("DAL", {"method": "sobol", "use_bb": True, "compiled": True}, 2**19)
_ORE = Peer("ORE", {"Model": "BlackScholes"}, 2**19)
# Its other local volatility, Dupire's, takes three times as long.
_ORE_SMILE = Peer(
    "ORE", {"Model": "LocalVolAndreasenHuge", "CalibrationMoneyness": "-3,-2,-1.5,-1,-.5,0,.5,1,2"}, 2**16
)


@contextmanager
def _running(peer: Peer) -> Iterator[Pricing]:
    home = Path(os.environ.get("PEERS_VENV", ".venv-peers"))
    python = home / "bin" / "python"
    if not any(home.glob("lib/*/site-packages/ORE.py")):
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qq", *_REQUIREMENTS], check=True)
    command = [python, "-P", Path(__file__).with_name(f"{peer.name.lower()}_peer.py")]
    one_core = os.environ | {"DAL_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=one_core) as process:

        def price(note: Json, steps: int, paths: int, **options: object) -> tuple[float, float]:
            run = note | {"steps_per_year": steps, "paths": paths, "options": peer.options | options}
            print(json.dumps(run), file=process.stdin, flush=True)
            answer = json.loads(next(line for line in process.stdout if line.startswith("{")))
            return answer["seconds"], answer["price"]

        yield price


def _seconds_a_path(run: Callable[[int], tuple[float, object]], paths: int) -> float:
    few, many = (min(run(count)[0] for _ in range(3)) for count in (_FEW_PATHS, _FEW_PATHS + paths))
    return (many - few) / paths


def _path_figure(name: str, smile: bool, greeks: list[str], paths: int, at_least: float) -> Figure:
    """DAL's adjoint gives every first-order risk at once, of a payoff that it smooths."""

    def crude(sampler: str, count: int) -> tuple[float, object]:
        method = {"preset": "crude", "sampler": sampler} | ({"steps_per_year": _WEEKLY} if smile else {})
        return timed(phoenix_note.request(smile) | {"method": method, "greeks": greeks, "accuracy": {"paths": count}})

    count = (8 if greeks else 2) * paths  # With fewer, the time of the Greeks' tables would drown that of the paths.
    ours = min(_seconds_a_path(partial(crude, sampler), count) for sampler in ("pseudo", "sobol"))
    with _running(_DAL) as price:
        run = partial(price, phoenix_note.for_peers(smile), _WEEKLY, use_bb=False, enable_aad=bool(greeks))
        theirs = min(_seconds_a_path(partial(run, method=method), paths) for method in ("sobol", "irn"))
    note = f"{ours * 1e6:.2f} against DAL's {theirs * 1e6:.2f} µs"
    return Figure(f"A path, {name}", theirs / ours, at_least=at_least, note=note)


def _projected(peer: Peer, smile: bool, truth: float, target: float) -> tuple[float, str]:
    """The peer's seconds to the target, and how they come about."""
    notes = [phoenix_note.for_peers(smile, order) for order in itertools.permutations(phoenix_note.VOLATILITIES)]
    steps, allowed, grid = _MONTHLY if smile else _QUARTERLY, target**2, ""
    with _running(peer) as price:
        limit = best = price(notes[0], steps, peer.paths)[1]
        runs = itertools.product(notes, (peer.paths // 64, peer.paths // 16))
        noise = np.mean([((price(note, steps, paths)[1] - limit) * paths**_SOBOL_RATE) ** 2 for note, paths in runs])
        if smile:
            best += (limit - price(notes[0], _QUARTERLY, peer.paths)[1]) / (_MONTHLY / _QUARTERLY - 1)
            bias = abs(limit - truth)
            steps = math.ceil(_MONTHLY * bias / (target * math.sqrt(_BIAS_SHARE)))
            allowed, grid = allowed * (1 - _BIAS_SHARE), f" of {steps} steps a year, as 12 miss by {bias:.2f}"
        timed_steps = min(steps, _WEEKLY)
        a_path = _seconds_a_path(partial(price, notes[0], timed_steps), peer.paths // (32 if smile else 4))
    assert abs(best - truth) < (_SMILE_AGREEMENT if smile else _FLAT_AGREEMENT), f"{peer.name}: {best}, not {truth}"
    paths = (noise / allowed) ** (0.5 / _SOBOL_RATE)
    seconds = paths * a_path * steps / timed_steps
    return seconds, f"{peer.name} {best:.3f} in {seconds:,.1f} s ({paths:,.0f} paths{grid})"


def _error_figure(name: str, smile: bool, peers: list[Peer], target: float) -> Figure:
    request = phoenix_note.request(smile) | {"accuracy": {"std_error": target, "max_seconds": 3600}}
    runs = [timed(request, seed) for seed in range(2 if smile else 6)]
    assert all(finished.result.converged for _, finished in runs)
    ours, truth = np.mean([(seconds, finished.result.price) for seconds, finished in runs], axis=0)
    theirs, notes = zip(*(_projected(peer, smile, truth, target) for peer in peers), strict=True)
    note = "; ".join([f"{truth:.3f} in {ours:.2f} s", *notes])
    return Figure(f"To a true error of {target:g}, {name}", min(theirs) / ours, at_least=30, note=note)


def measure(target: float = 0.01) -> list[Figure]:
    return [
        _path_figure("Black-Scholes", False, [], 2**18, at_least=10),
        _path_figure("weekly local volatility", True, [], 2**14, at_least=8),
        _path_figure("that with deltas and vegas", True, ["delta", "vega"], 2**12, at_least=10),
        _error_figure("flat", False, [_DAL, _ORE], target),
        _error_figure("with a smile", True, [_DAL, _ORE_SMILE], target),
    ]


if __name__ == "__main__":
    show(measure(*map(float, sys.argv[1:])))
