"""`requote`, except that one seed kills the process that prices it and another makes the engine raise an error."""

import os
import signal
import sys

from engine.pricing.quote import Quote
from service.cli import main

FATAL_SEED, BUGGY_SEED = 666, 667


def poison(program):
    def poisoned(quote, seed, *arguments, **options):
        if seed == FATAL_SEED:
            os.kill(os.getpid(), signal.SIGKILL)
        if seed == BUGGY_SEED:
            raise KeyError("an internal detail")
        return program(quote, seed, *arguments, **options)

    return poisoned


if __name__ == "__main__":
    Quote.program = poison(Quote.program)
    sys.exit(main())
