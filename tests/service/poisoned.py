"""`requote`, except that one seed kills the process that prices it and another makes the engine raise an error."""

import os
import signal
import sys

from engine import jobs
from service.cli import main

FATAL_SEED, BUGGY_SEED = 666, 667


def poison(start):
    def poisoned(request, seed, *arguments, **options):
        if seed == FATAL_SEED:
            os.kill(os.getpid(), signal.SIGKILL)
        if seed == BUGGY_SEED:
            raise KeyError("an internal detail")
        return start(request, seed, *arguments, **options)

    return poisoned


if __name__ == "__main__":
    jobs.start = poison(jobs.start)
    sys.exit(main())
