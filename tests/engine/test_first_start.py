import fcntl
import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from requote.engine import Pricer
from requote.engine.jobs.warmup import first_requests, warm
from requote.engine.numerics import clock
from requote.engine.numerics.claims import Unready, refusing
from requote.engine.numerics.kernel import KERNELS

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def new_double(tmp_path, monkeypatch):
    """Gives one kernel anew at each call, as another process would find it."""
    source = "from requote.engine.numerics.kernel import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    (tmp_path / "doubling.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("requote.engine.numerics.kernel.KERNELS", [])

    def new():
        sys.modules.pop("doubling", None)
        return importlib.import_module("doubling").double

    return new


def test_a_kernel_is_compiled_off_the_clock_and_then_only_loaded(new_double):
    double, before = new_double(), clock.stopped_seconds()
    with refusing("compiling"), pytest.raises(Unready):
        double(1.0)
    assert double(1.0) == 2
    (timers,) = [each["timers"] for each in double.dispatcher.get_metadata().values()]
    assert clock.stopped_seconds() - before >= timers["compiler_lock"] > 0
    with refusing("compiling"):
        assert new_double()(2.0) == 4


def test_a_kernel_that_another_has_claimed_is_passed_over_until_it_is_free(new_double):
    first, second = new_double(), new_double()
    first(1.0)
    (lock,) = Path(first.dispatcher.stats.cache_path).glob("*.lock")
    with refusing("waiting"):
        with lock.open() as held, pytest.raises(Unready):
            fcntl.flock(held, fcntl.LOCK_EX)
            second(1.0)
        assert second(1.0) == 2


def test_the_first_quotes_need_no_kernel_from_the_background():
    script = "from tests.engine.test_first_start import late_kernels; print(late_kernels())"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def late_kernels():
    warm(requests=first_requests)
    early, pricer = [len(kernel.dispatcher.signatures) for kernel in KERNELS], Pricer()
    for name, greeks in (("asian", []), ("phoenix", ["delta", "gamma", "vega"])):
        request = json.loads((EXAMPLES / f"{name}.json").read_text()) | {"id": name, "greeks": greeks}
        request["method"] = {"seed": 1}
        for _ in range(2):
            pricer.quote(request)
            request["market"]["assets"][0]["spot"] *= 1.001
    return [
        each.__name__ for each, count in zip(KERNELS, early, strict=True) if len(each.dispatcher.signatures) > count
    ]
