"""`requote`, except that one seed kills the process that prices it, and others make the engine raise or never end."""

import os
import signal
import sys

from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Round
from requote.engine.pricing.quote import Quote
from requote.service.cli import main

FATAL_SEED, BUGGY_SEED, STUCK_PLANNING_SEED, STUCK_SLICE_SEED = 666, 667, 668, 669


def stuck(*_):
    while True:
        may_pause()


def after_stuck_slices(program):
    yield Round(2, stuck, stuck)
    return (yield from program)


def poison(program):
    def poisoned(quote, seed, *arguments, **options):
        if seed == FATAL_SEED:
            os.kill(os.getpid(), signal.SIGKILL)
        if seed == BUGGY_SEED:
            raise KeyError("an internal detail")
        if seed == STUCK_PLANNING_SEED:
            stuck()
        if seed == STUCK_SLICE_SEED:
            return after_stuck_slices(program(quote, seed, *arguments, **options))
        return program(quote, seed, *arguments, **options)

    return poisoned


if __name__ == "__main__":
    Quote.program = poison(Quote.program)
    sys.exit(main())
