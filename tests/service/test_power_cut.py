"""The embedded store's append-only file, as a power cut can leave it. test_faults.py starts a service on one."""

import subprocess

import pytest

from requote.service.supervising import embedded
from tests.service.stores import store_in


@pytest.fixture
def journal(tmp_path):
    """It holds one write, and then two made by a script, which stand or fall together."""
    with store_in(tmp_path) as store:
        store.set("first", b"\0" * 100)
        store.eval("redis.call('SET', 'second', 2) redis.call('SET', 'third', 3)", 0)
    (path,) = tmp_path.glob("appendonlydir/*.incr.aof")
    return path


@pytest.mark.parametrize(("lost", "keys"), [(0, 3), (1, 1), (20, 1)])
def test_zero_tail_is_cut_and_every_whole_write_stays(tmp_path, journal, lost, keys):
    whole = journal.read_bytes()
    damaged = whole[: len(whole) - lost] + bytes(3_000_000)
    journal.write_bytes(damaged)
    embedded.cut_zero_tails(tmp_path)
    with store_in(tmp_path) as store:
        assert (store.dbsize(), store.get("first")) == (keys, b"\0" * 100)
    assert [copy.read_bytes() for copy in tmp_path.glob("*.damaged-*")] == [damaged]


def test_sound_file_is_left_alone(tmp_path, journal):
    whole = journal.read_bytes()
    embedded.cut_zero_tails(tmp_path)
    assert (journal.read_bytes(), list(tmp_path.glob("*.damaged-*"))) == (whole, [])


def test_command_that_is_offered_for_other_damage_repairs_it(tmp_path, journal):
    journal.write_bytes(journal.read_bytes() + b"rubbish\r\n")
    command = embedded.repair_advice(tmp_path).splitlines()[-1]
    subprocess.run(command, shell=True, input=b"y\n", check=True, capture_output=True)
    with store_in(tmp_path) as store:
        assert store.dbsize() == 3
