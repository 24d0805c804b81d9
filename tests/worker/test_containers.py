"""What a container changes: limits, a read-only root, and variables that nobody asked for."""

import os
import re
from pathlib import Path

import pytest

from requote.service.supervising import supervisor
from requote.worker import kernel_cache, machine
from requote.worker.settings import Settings
from tests.harness import ROOT

GIGABYTE = 2**30

# The layouts of the kernel's Documentation/admin-guide/cgroup-v2.rst and cgroup-v1/. Each allows 2.5 cores and 1 GB.
LAYOUTS = {
    "version 2, in a namespace": ("0::/", {"cpu.max": "250000 100000", "memory.max": GIGABYTE}),
    "version 2, limited by an ancestor": (
        "0::/pod/container",
        {
            "pod/cpu.max": "125000 50000",
            "pod/memory.max": GIGABYTE,
            "pod/container/cpu.max": "max 100000",
            "pod/container/memory.max": "max",
        },
    ),
    "version 1, with only its own group mounted": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
        {"cpu/cpu.cfs_quota_us": 250000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GIGABYTE},
    ),
}


def lay_out(root, groups, files):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.fixture
def large_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cgroup_limits_are_found(tmp_path, large_host, layout):
    lay_out(tmp_path, *LAYOUTS[layout])
    assert (machine.cores(tmp_path), machine.memory_bytes(tmp_path)) == (3, GIGABYTE)


def test_without_limits_the_machine_counts(tmp_path, large_host):
    whole = machine.cores(tmp_path), machine.memory_bytes(tmp_path)
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": 2**63 - 4096}
    lay_out(tmp_path, "4:memory:/\n2:cpu:/", files)
    assert (machine.cores(tmp_path), machine.memory_bytes(tmp_path)) == whole
    assert whole[0] == 64


def test_defaults_follow_the_limits(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 64)
    monkeypatch.setattr(machine, "memory_bytes", lambda: GIGABYTE)
    assert (Settings().workers, Settings().max_memory_mb) == (2, 256)


def test_port_that_kubernetes_injects_is_ignored(monkeypatch):
    monkeypatch.setenv("REQUOTE_PORT", "tcp://127.0.0.1:80")
    assert (Settings().port, Settings(port=9000).port) == (8000, 9000)


@pytest.mark.parametrize("read_only", [("image",), ("image", "kernels")])
def test_kernels_of_a_read_only_image_are_copied_to_where_numba_can_write(tmp_path, monkeypatch, read_only):
    (tmp_path / "image/engine_1").mkdir(parents=True)
    (tmp_path / "image/engine_1/step.nbi").write_text("compiled")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
    is_writable = kernel_cache.is_writable  # root can write whatever the modes say
    monkeypatch.setattr(kernel_cache, "is_writable", lambda path: path.name not in read_only and is_writable(path))
    kernel_cache.choose_kernel_cache(tmp_path / "data")
    chosen = Path(os.environ["NUMBA_CACHE_DIR"])
    assert (chosen == tmp_path / "data/kernels") == ("kernels" not in read_only)
    assert chosen.name not in read_only
    assert (chosen / "engine_1/step.nbi").read_text() == "compiled"


def test_image_keeps_its_data_on_a_volume_and_stops_inside_dockers_grace():
    image = (ROOT / "Dockerfile").read_text()
    assert re.findall(r"^VOLUME (\S+)", image, re.M) == re.findall(r"REQUOTE_DATA_DIR=(\S+)", image) == ["/data"]
    assert 2 * supervisor._STOP_SECONDS <= 10 - 2  # The roles stop, then the store. Docker's default is 10 s.


def test_folder_that_cannot_be_made_is_not_writable(tmp_path):
    (tmp_path / "file").touch()
    assert (kernel_cache.is_writable(tmp_path / "new"), kernel_cache.is_writable(tmp_path / "file/new")) == (
        True,
        False,
    )
