"""A cold price under a smile or Heston, against commit 4cffcfb's: at default accuracy, with the surfaces' fit counted.

`python -m benchmarks.release FILE` adds the trades in a JSON list of `{"name", "request"}`. The older engine is taken
from this repository's history, and runs in a process of its own. The two take turns, and each time is a median.
"""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.desk_trades import TRADES, listed_trades
from benchmarks.report import Figure, best_seconds, show
from benchmarks.trades import Json, unseen

_RELEASE, _SEEDS = "4cffcfb", 5
_ROOT = Path(__file__).parent.parent
_SERVE = """
import json, sys, time
from {package} import Pricer
for line in sys.stdin:
    request, started = json.loads(line), time.process_time()
    result = Pricer().quote(request)
    print(json.dumps([time.process_time() - started, result.price, result.std_error]), flush=True)
"""


@contextmanager
def _engine(package: str, folder: Path) -> Iterator[Callable[[Json], list[float]]]:
    command, env = [sys.executable, "-c", _SERVE.format(package=package)], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=env, text=True, **pipes) as process:

        def price(request: Json) -> list[float]:
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield price


def _exported() -> Path:
    """It is kept between runs, with its compiled kernels."""
    folder = _ROOT / "build" / _RELEASE
    if not (folder / "engine").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", _RELEASE, "engine"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def _figures(trades: dict[str, Json]) -> Iterator[Figure]:
    with _engine("engine", _exported()) as old, _engine("requote", _ROOT) as new:
        for name, request in trades.items():
            seeded = [
                unseen(request, seed) | {"greeks": [], "method": {"seed": seed, "resimulation": "off"}}
                for seed in range(1 + _SEEDS)
            ]
            runs = [[price(each) for price in (old, new)] for each in seeded]
            then, now = (statistics.median(run[side][0] for run in runs[1:]) for side in (0, 1))
            normals = best_seconds(lambda: np.random.default_rng(0).standard_normal(30_000_000))
            least = None if now < normals else 3 if request.get("model", {}).get("type") == "heston" else 5
            note = f"{now:.2f} s against {then:.2f} s; NumPy draws 30 million normals in {normals:.2f} s"
            yield Figure(name, then / now, at_least=least, note=note)


def measure(more: dict[str, Json] | None = None) -> list[Figure]:
    own = {
        name: TRADES[name] for name in ("Phoenix under a smile", "Knock-out under Heston", "Worst-of put under Heston")
    }
    return list(_figures(own | (more or {})))


if __name__ == "__main__":
    show(measure(listed_trades()))
