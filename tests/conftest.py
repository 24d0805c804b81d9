import gc
import os
import shutil
import subprocess

import pytest

from tests.harness import REQUOTE, Service


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if session.config.getoption("numprocesses", None) and not hasattr(session.config, "workerinput"):
        subprocess.run([*REQUOTE, "warm"], check=True)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would stall a test to walk every module and test


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One `requote serve` with default settings, for tests that do it no harm. See `.url` and `.client`."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="session")
def installed():
    """`installed("redis-server")` is the program's path. If there is none the test is skipped, or in CI fails."""

    def find(program):
        path = shutil.which(program)
        if path is None:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{program} is not installed")
        return path

    return find
