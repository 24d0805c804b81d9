"""Starts the command. Run by its path, it takes our packages from beside itself, whatever else has their names."""

import atexit
import gc
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path


def _claim(folder: Path) -> None:
    found = spec_from_file_location(folder.name, folder / "__init__.py")
    assert found and found.loader
    package = sys.modules[folder.name] = module_from_spec(found)
    found.loader.exec_module(package)
    package.__path__ = [str(folder)]


for name in ("engine", "worker", "service"):
    _claim(Path(__file__).absolute().parents[1] / name)

from engine import spec  # noqa: E402
from service.cli import main  # noqa: E402

if sys.argv[1:2] in (["price"], ["compare"], ["calibrate"], ["book"]):
    # A short run is mostly its start, and each of these is a tenth of that or more.
    spec.DESCRIBED = False
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # no last collection
    for name in ("httpx._main", "trio"):  # httpx loads them if it can
        sys.modules[name] = None  # type: ignore[assignment]

if __name__ == "__main__":
    sys.exit(main())
