"""FinancePy's fast Asian kernel, in an environment of its own, since its pins and its licence differ from ours."""

import os
import subprocess
import sys
from pathlib import Path

_SCRIPT = """
import sys, time
from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_numba as value
from financepy.utils.global_types import OptionTypes

def seconds(pairs):
    started = time.process_time()
    value(0.0, 3.0, 3.0, 100.0, 18, OptionTypes.EUROPEAN_CALL.value, 100.0, 0.05, 0.0, 0.1, pairs, 1, 0.0)
    return (time.process_time() - started) / pairs

print(min(seconds(pairs) for pairs in (4096, 16384, 65536) * 5))
"""


def seconds_a_pair() -> float:
    """For one antithetic pair of 18 steps, which is all that it offers; at the best of several sizes."""
    home = Path(os.environ.get("FINANCEPY_VENV", ".venv-financepy"))
    python = home / "bin" / "python"
    if not any(home.glob("lib/*/site-packages/financepy")):
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qq", "financepy==1.1.2"], check=True)
    return float(subprocess.run([python, "-c", _SCRIPT], check=True, capture_output=True, text=True).stdout.split()[-1])
