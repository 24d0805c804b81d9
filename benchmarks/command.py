"""How long the installed command takes when it needs no engine of its own."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.report import Figure, best_seconds, show
from tests.clients.trades import EUROPEAN
from tests.harness import Service, environment, install


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name, Service(name, workers=1) as service:
        site, trade = install(Path(name)), Path(name, "trade.json")
        trade.write_text(json.dumps(EUROPEAN))

        def seconds(*arguments: object, status: int = 0) -> float:
            def run() -> None:
                command = [sys.executable, site / "bin" / "requote", "price", *arguments]
                done = subprocess.run(command, env=environment() | {"PYTHONPATH": str(site)}, capture_output=True)
                assert done.returncode == status, done.stderr

            return best_seconds(run, 5)

        here, there, missing = seconds(trade), seconds(trade, "--url", service.url), seconds("absent.json", status=2)
    figure = partial(Figure, unit="s", at_most=0.5)
    return [
        figure("`requote price --url`, a formula", there, note=f"{here / there:.1f} times sooner than in process"),
        figure("`requote price`, no such file", missing),
    ]


if __name__ == "__main__":
    show(measure())
