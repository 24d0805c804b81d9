"""The memory that a worker process keeps between turns."""

import gc

import numpy as np
import psutil
import pytest

from requote.worker import programs as programs_module
from requote.worker.programs import Attempt, Programs

MEGABYTE = 2**20


@pytest.fixture(autouse=True)
def no_automatic_collection():
    gc.collect()
    programs_module._release_memory()  # or what earlier tests left in the heap would pass for room
    gc.freeze()  # as a worker does
    gc.disable()
    yield
    gc.enable()


def program(megabytes):
    """With a cycle, as a generator and its closures have."""
    held = [np.ones(megabytes * MEGABYTE // 8)]
    held.append(held)
    return held


def keep(programs, **sizes):
    for job_id, megabytes in sizes.items():
        programs.keep(Attempt(job_id, 0, 0), program(megabytes))


def test_oldest_programs_go_once_the_bytes_are_over_the_budget():
    programs = Programs(250 * MEGABYTE)
    keep(programs, a=100, b=100, c=100, d=100)
    assert programs.job_ids() == ["c", "d"]


def test_many_small_programs_stay_and_so_does_one_that_alone_is_too_large():
    programs = Programs(50 * MEGABYTE)
    keep(programs, **{str(number): 0 for number in range(100)})
    assert len(programs.job_ids()) == 100
    keep(programs, large=200)
    assert programs.job_ids() == ["large"]


def test_memory_of_an_ended_job_goes_back_to_the_system():
    programs = Programs(1000 * MEGABYTE)
    keep(programs, cancelled=200, running=1)
    before = psutil.Process().memory_info().rss
    programs.drop({"cancelled"})
    assert before - psutil.Process().memory_info().rss > 190 * MEGABYTE
    assert programs.job_ids() == ["running"]
