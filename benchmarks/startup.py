"""Seconds until a quote has been priced: the first start, which compiles, and a restart. From a read-only install."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import Figure, show
from requote.service.examples import load_examples
from tests.harness import Service, install

# Root would write to a read-only folder all the same, unless it gives up that power.
_OBEY_PERMISSIONS = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def compiled(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nb[ci]")}


class _Ready(Service):
    """It is handed over as soon as it says that it is ready."""

    def wait_until_whole(self) -> None:
        pass


def seconds_to_start(folder: Path, site: Path) -> tuple[float, float]:
    """To the first answer, and to the last kernel. Every example is then priced, to compile what the warm-up misses."""
    command, examples = [*_OBEY_PERMISSIONS, sys.executable, site / "bin" / "requote"], load_examples()
    started = time.perf_counter()
    with _Ready(folder, command, cwd=folder, env={"PYTHONPATH": str(site)}) as service:
        service.client.price(examples["phoenix"].request | {"greeks": ["delta", "gamma", "vega"]})
        answered = time.perf_counter() - started
        Service.wait_until_whole(service)
        whole = time.perf_counter() - started
        for example in examples.values():
            service.client.price(example.request, example.route)
        service.stop()
    return answered, whole


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = install(folder)
        subprocess.run(["chmod", "-R", "a-w", site], check=True)
        first, whole = seconds_to_start(folder, site)
        kernels = compiled(folder / "data")
        assert kernels, "the kernels were not cached in the data directory"
        again, _ = seconds_to_start(folder, site)
        recompiled = len(compiled(folder).items() - kernels.items())
    return [
        Figure("First answer: first start", first, "s", at_most=20, note="a worst-of-three Phoenix, with Greeks"),
        Figure("Every kernel compiled", whole, "s", note="in the background"),
        Figure("First answer: restart", again, "s", note=f"{first / again:.1f} times sooner"),
        Figure("Kernel files written by the restart", recompiled, "", at_most=0, note="a wheel, installed read-only"),
    ]


if __name__ == "__main__":
    show(measure())
