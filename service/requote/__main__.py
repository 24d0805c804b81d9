"""The installed command, and `python -m requote`."""

import atexit
import gc
import sys

from requote.engine import spec
from requote.service.cli import main

if sys.argv[1:2] in (["price"], ["compare"], ["calibrate"], ["book"]):
    # A short run is mostly its start, and each of these is a tenth of that or more.
    spec.DESCRIBED = False
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # no last collection
    for name in ("httpx._main", "trio"):  # httpx loads them if it can
        sys.modules[name] = None  # type: ignore[assignment]

if __name__ == "__main__":
    sys.exit(main())
