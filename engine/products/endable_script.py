"""A script that its holder or its issuer may end."""

from dataclasses import dataclass, field
from typing import final

import numpy as np

from requote.engine.numerics.arrays import SMALL, Flags, Grid
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.level import Level
from requote.engine.products.rights import EndableContract, Flows
from requote.engine.products.scripting.evaluate import evaluate
from requote.engine.products.scripting.stepwise import Stepwise
from requote.engine.products.terms import ExerciseRight
from requote.engine.spec.errors import invalid

MAX_STATE = 200


def with_rights(held: Contract, steps: Stepwise, party: int, spots: tuple[float, ...]) -> Contract:
    """A script that watches no one level is gauged by a basket that has as much of each asset at about `spots`."""
    if steps.width > MAX_STATE:
        message = f"It must remember {steps.width:,} numbers at once, and with rights the limit is {MAX_STATE}."
        raise invalid("product.code", f"{message} Keep running sums or extremes in the place of lists of past spots.")
    return EndableScript(
        **{name: getattr(held, name) for name in ("level", "times", "payments", "per_unit", "size")},
        exercise=ExerciseRight(np.array(steps.exercise_times, np.float64), steps.today is not None, party),
        state=(1.0, *[0.0] * (steps.width - 1)),
        held=held,
        gauge=steps.gauge.level if steps.gauge else Level("basket", 1 / (len(spots) * np.array(spots))),
        due=steps.due,
        today=steps.today,
        remembered=steps.width - 1,
        steps=steps,
    )


@final
@dataclass(frozen=True, kw_only=True)
class EndableScript(EndableContract):
    """It runs a short tape for each stretch of its times."""

    steps: Stepwise = field(compare=False)

    reads_level = False

    def observe(self, span: range, state: Grid, seen: Observed) -> Flows:
        assert seen.spots is not None
        if not span:
            return Flows(np.empty(0, np.int64), state[:0])
        tape, items, rows = self.steps.observing(span)
        spots = seen.spots[1 : 1 + len(span)].reshape(-1, state.shape[1])
        paid, seen.faults[:] = evaluate(tape, np.vstack([state, spots])[None], rows)
        state[: rows - items.size] = paid[items.size :]
        return Flows(items, paid[: items.size])

    def ending(self, index: int, state: Grid) -> Flows:
        tape, items, rows = self.steps.ending(index)
        paid, _ = evaluate(tape, state[None], rows)
        return Flows(items, np.where(paid[-1], paid[:-1], np.nan))

    def memories(self, index: int, state: Grid) -> Grid:
        found = self.steps.memories(index)
        return evaluate(found.tape, state[None], found.rows)[0] if found else state[:0]

    def scales(self, index: int, state: Grid) -> Grid | None:
        gauge, rows = self.steps.gauge, self.steps.rows_at(index)
        if not (gauge and gauge.divisors):
            return None
        scales = np.ones((self.gauge.weights.size, state.shape[1]))
        for asset, divisor in gauge.divisors.items():
            if divisor in rows:
                scales[asset] = 1 / np.maximum(state[rows[divisor]], SMALL)
        return scales

    def edges_at(self, index: int) -> list[float]:
        return self.steps.gauge.edges.get(float(self.held.times[index]), []) if self.steps.gauge else []

    @property
    def open_items(self) -> Flags:
        return self.steps.open_items(len(self.payments) + len(self.figures))
