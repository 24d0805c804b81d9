"""Large files: the processor time and the peak memory of the whole command, and the time of its reading alone."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.report import Figure, show
from requote.engine import InvalidRequest
from requote.service.documents.chains.reading import read_chain
from requote.service.documents.closes.scenarios import historical_scenarios
from requote.service.documents.tables import MAX_TABLE_BYTES

_HELD = ["S7", "S100"]
_PUT = {"type": "european", "option": "put", "strike": 95, "expiry": 0.5}
_BOOK = {
    "market": {"rate": 0.03, "assets": [{"name": name, "spot": 100, "volatility": 0.3} for name in _HELD]},
    "positions": [{"id": name, "assets": [name], "product": _PUT} for name in _HELD],
}


def _write_closes(path: Path, assets: int, wide: bool, days: int = 2500) -> None:
    generator, names, closes = np.random.default_rng(0), [f"S{at}" for at in range(assets)], np.full(assets, 100.0)
    with path.open("w") as file:
        print("date", *(names if wide else ["ticker", "close"]), sep=",", file=file)
        for day in np.busday_offset("2017-01-02", np.arange(days)).astype(str):
            closes *= np.exp(generator.normal(0, 0.01, assets))
            texts = [f"{close:.2f}" for close in closes.tolist()]
            rows = [texts] if wide else zip(names, texts, strict=True)
            file.writelines(f"{day},{','.join(row)}\n" for row in rows)


def _command(status: int, *words: object) -> tuple[float, float]:
    """Its seconds and megabytes. A small process starts it, or it would inherit this one's peak of memory."""
    starter = (
        "import os, subprocess, sys\n"
        "child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)\n"
        "_, status, used = os.wait4(child.pid, 0)\n"
        "print(os.waitstatus_to_exitcode(status), used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    command = [sys.executable, "-S", "-c", starter, sys.executable, "-m", "requote", *map(str, words)]
    code, seconds, peak = subprocess.run(command, capture_output=True, check=True).stdout.split()
    if int(code) != status:
        raise RuntimeError(f"{words} ended with {int(code)}, not {status}.")
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def _reading(action: Callable[..., object], path: Path, *arguments: object) -> float:
    started = time.process_time()
    with suppress(InvalidRequest):
        action(path.read_bytes(), *arguments)
    return time.process_time() - started


def measure() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        book, table = Path(folder, "book.json"), Path(folder, "table.csv")
        book.write_text(json.dumps(_BOOK))
        for shape, assets in ("a column for each asset", 1730), ("a row for each close", 510):
            _write_closes(table, assets, wide=assets > 1000)
            seconds, peak = min(_command(0, "book", book, "--prices", table, "--days", 250) for _ in range(2))
            name = f"Two assets of a {table.stat().st_size / 1e6:.0f} MB table, {shape}"
            note = f"Reading it takes {_reading(historical_scenarios, table, _HELD):.2f} s of that"
            figures += [Figure(name, seconds, "s", at_most=3, note=note), Figure("Its memory", peak, "MB", at_most=300)]

        rows = (f"2027-06-18,{1000 + at},call,101.5,102.5\n" for at in range(120_000))
        table.write_text("expiry,strike,option,bid,ask\n" + "".join(rows))
        seconds = min(_command(2, "calibrate", table, "--rate", 0)[0] for _ in range(2))
        note = f"Reading it takes {_reading(read_chain, table, {}):.2f} s of that"
        figures.append(Figure("A 4 MB chain of too many options is refused", seconds, "s", at_most=1, note=note))
        os.truncate(table, MAX_TABLE_BYTES + 1)
        figures.append(
            Figure("A file of too many bytes is refused", _command(2, "calibrate", table)[0], "s", at_most=1)
        )
    return figures


if __name__ == "__main__":
    show(measure())
