"""Programs inside a program. Each toy adds up whole numbers, so its answer is n(n + 1)/2 for each of its rounds."""

import math
from contextlib import contextmanager

import numpy as np
import pytest

from requote.engine.numerics.codec import codec_of
from requote.engine.numerics.rounds import Deadline, Outcome, Round, Running, drive
from requote.engine.numerics.subprograms import Subprograms, Subtask

ROUNDS = 3


def sums(slices):
    """Only its first round is essential. A size of 13 fails in its last slice."""

    def run(index):
        if slices == 13 == index + 1:
            raise ArithmeticError
        return np.array([index + 1.0])

    total = 0.0
    for number in range(ROUNDS):
        outcome = yield Round(slices, run, sum, essential=not number)
        total += float(outcome.values[0]) if outcome else 0.0
    return total


def expected(slices, rounds=ROUNDS):
    return rounds * slices * (slices + 1) / 2


class Toys:
    """A key is (name, size)."""

    codec, errors = codec_of(list[Subtask[float]]), (ArithmeticError,)

    def __init__(self, program=sums):
        self.program, self.together = program, []

    @contextmanager
    def opened(self, keys):
        self.together.append(len(keys))
        yield lambda key: self.program(key[1])

    def failed(self, key, error):
        return -math.inf

    def cost(self, answer):
        return 1e6


def many(*sizes, family=None):
    return Subprograms(family or Toys(), dict.fromkeys(enumerate(sizes), 1), "toys")


def by_strangers(program):
    """Each slice is run by a new program that has only the stored journal. Returns the answer and the rounds' sizes."""
    journal, sizes = [], []

    def rebuilt():
        running = Running(program())
        for entry in journal:
            running.send(Outcome(running.round.codec.read(entry), 0.0))
        return running.now

    while isinstance(work := rebuilt(), Round):
        parts = [work.codec.write(rebuilt().run(index)) for index in range(work.slices)]
        journal.append(work.codec.write(work.merge(list(map(work.codec.read, parts)))))
        sizes.append(work.slices)
    return work, sizes


def test_small_programs_share_slices():
    family = Toys()
    assert list(drive(many(*[1] * 1000, family=family).run(Deadline.LIMIT), math.inf).values()) == [expected(1)] * 1000
    assert max(family.together) == 24 and len(family.together) < 1000 / 5


def test_large_program_is_shared_out_and_one_that_fails_fails_alone():
    answers, sizes = by_strangers(lambda: many(1, 20, 13).run(Deadline.LIMIT))
    assert answers == {(0, 1): expected(1), (1, 20): expected(20), (2, 13): -math.inf}
    assert max(sizes) == 20 + 13


def test_subprogram_may_have_subprograms():
    def pair(size):
        return sum((yield from many(size, size + 1).run(Deadline.LIMIT)).values())

    answers, _ = by_strangers(lambda: many(2, 4, family=Toys(pair)).run(Deadline.LIMIT))
    assert answers == {(0, 2): expected(2) + expected(3), (1, 4): expected(4) + expected(5)}


@pytest.mark.parametrize("needed", [False, True])
def test_programs_are_wound_up_at_the_deadline_and_then_go_on_where_they_stood(needed):
    toys = many(*[5] * 10)
    running = Running(toys.run(Deadline.LIMIT, needed))
    running.send(Outcome(running.round.only([0, 2]).whole(), 0.0))
    while isinstance(running.now, Round):
        assert running.now.deadline == Deadline.OVERTIME
        running.send(Outcome(running.now.whole(), 0.0))
    assert running.now == {(index, 5): expected(5, rounds=1) for index in (range(10) if needed else (0, 2))}
    assert list(drive(toys.run(Deadline.LIMIT), math.inf).values()) == [expected(5)] * 10
    assert not toys.unfinished


def test_records_keep_every_bit():
    numbers = [0.1 + 0.2, -0.0, 5e-324, math.inf, *np.random.default_rng(1).standard_cauchy(1000).tolist()]
    tasks = [Subtask(0, (bytes(range(256)),), 2, {1: b"\xff"}, each) for each in numbers]
    read = Toys.codec.read(Toys.codec.write(tasks))
    assert read == tasks and np.array([each.answer for each in read]).tobytes() == np.array(numbers).tobytes()
