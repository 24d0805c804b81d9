"""Pieces of a fit as rounds of slices."""

from collections.abc import Callable, Sequence

import numpy as np

from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import MAX_SLICES, Program, Round


def rows_of(tasks: Sequence[Callable[[], Row]], together: int = 1) -> Program[list[Row]]:
    """What each task returns. A slice runs `together` of them, and puts its length before each row."""
    rows: list[Row] = []
    for first in range(0, len(tasks), together * MAX_SLICES):
        batch = tasks[first : first + together * MAX_SLICES]

        def run(index: int, batch: Sequence[Callable[[], Row]] = batch) -> Row:
            found = [task() for task in batch[index * together : (index + 1) * together]]
            return np.concatenate([np.append(float(row.size), row) for row in found])

        outcome = yield Round(-(-len(batch) // together), run, np.concatenate, essential=True)
        assert outcome is not None
        rest = outcome.values
        while rest.size:
            _, row, rest = np.split(rest, [1, 1 + int(rest[0])])
            rows.append(row)
    return rows
