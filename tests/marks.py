"""For the cases of a long study that `make validate` runs and `make test` leaves out."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(cases, *kept):
    return [case if case in kept else slow(case) for case in cases]
