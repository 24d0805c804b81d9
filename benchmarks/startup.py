"""Seconds until a quote can be priced: the first start, which compiles, and a restart. From a read-only install."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import Figure, show
from service.examples import load_examples
from tests.harness import Service, install

# Root would write to a read-only folder all the same, unless it gives up that power.
_OBEY_PERMISSIONS = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def compiled(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nb[ci]")}


def seconds_to_ready(folder: Path, site: Path) -> float:
    """Every example is then priced, so that a kernel which the warm-up misses would show up as compiled."""
    command = [*_OBEY_PERMISSIONS, sys.executable, site / "bin" / "requote"]
    started = time.perf_counter()
    with Service(folder, command, cwd=folder, env={"PYTHONPATH": str(site)}) as service:
        elapsed = time.perf_counter() - started
        for example in load_examples().values():
            service.client.price(example.request, example.route)
        service.stop()
    return elapsed


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = install(folder)
        subprocess.run(["chmod", "-R", "a-w", site], check=True)
        first = seconds_to_ready(folder, site)
        kernels = compiled(folder / "data")
        assert kernels, "the kernels were not cached in the data directory"
        again = seconds_to_ready(folder, site)
        recompiled = len(compiled(folder).items() - kernels.items())
    return [
        Figure("Ready to price: first start", first, "s", note="it compiles the engine"),
        Figure("Ready to price: restart", again, "s", note=f"{first / again:.1f} times sooner"),
        Figure("Kernel files written by the restart", recompiled, "", at_most=0, note="a wheel, installed read-only"),
    ]


if __name__ == "__main__":
    show(measure())
