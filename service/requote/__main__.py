"""The installed command, and `python -m requote`."""

import runpy
import sys

from .renaming import ROOT

main = runpy.run_path(str(ROOT / "service" / "__main__.py"))["main"]

if __name__ == "__main__":
    sys.exit(main())
