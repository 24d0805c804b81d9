"""Runs every benchmark, or those named, on one BLAS thread: `python -m benchmarks [NAME ...]`."""

import importlib
import platform
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.report import show
from requote.engine.jobs.warmup import warm

NAMES = [
    "crude",
    "time_to_error",
    "ticks",
    "tick_errors",
    "requotes",
    "stretch",
    "auto",
    "greeks",
    "scripts",
    "phoenix",
    "smiles",
    "leverage",
    "release",
    "exercise",
    "structuring",
    "calibration",
    "files",
    "latency",
    "storage",
    "workers",
    "books",
    "desk_book",
    "live",
    "stalls",
    "kills",
    "startup",
    "command",
]


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"No benchmark is called {unknown[0]}. There are: {', '.join(NAMES)}.")
    print(f"{_processor()}, {platform.system()}, Python {platform.python_version()}")
    warm()
    missed = 0
    with threadpool_limits(1):
        for name in names or NAMES:
            module = importlib.import_module(f"benchmarks.{name}")
            print(f"\n### {name}\n\n{module.__doc__}\n", flush=True)
            figures = module.measure()
            show(figures)
            missed += sum(not figure.met for figure in figures)
    print(f"\nTargets missed: {missed}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
