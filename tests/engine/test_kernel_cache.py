"""A compiled kernel is filed under all that was frozen into it, whichever file that came from."""

import pytest

from requote.engine.exercise import basis, regressors, summary
from requote.engine.models import base
from requote.engine.numerics import vectormath
from requote.engine.numerics.compiler import fingerprint


@pytest.mark.parametrize(
    ("kernel", "module", "name"),
    [
        (basis._expand, basis, "SMOOTH"),  # a constant from a file that inlines nothing
        (regressors._describe, regressors, "LEVEL"),
        (base._compound, vectormath, "_ROUNDER"),  # in a function that it inlines, from another layer
        (summary.rank, vectormath, "_ROUNDER"),  # two functions deep
    ],
)
def test_a_frozen_constant_is_part_of_the_fingerprint(kernel, module, name, monkeypatch):
    before = fingerprint(kernel)
    monkeypatch.setattr(module, name, getattr(module, name) + 1)
    assert fingerprint(kernel) != before


def test_a_constant_that_it_does_not_use_is_not(monkeypatch):
    before = fingerprint(base._compound)
    monkeypatch.setattr(vectormath, "_SINE", ())
    assert fingerprint(base._compound) == before
    assert " at 0x" not in before  # an address would differ in each process
