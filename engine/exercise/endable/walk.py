"""Paths of a note or a script that follow a policy. Each leg is taken only by those that are still held."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from requote.engine.exercise.case import States
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.endable.policy import EndablePolicy
from requote.engine.numerics.arrays import Cube, Flags, Grid, Indices, Row
from requote.engine.products.rights import Flows

Draws = Callable[[int, Indices], Cube]
"""Those that lead some of the paths from a date to the next."""


@dataclass
class Walk:
    """The first two are (policy, path), in today's money. A second policy is the doubtful one."""

    payments: Grid
    hedges: Grid
    flows: list[tuple[Indices, Flows]] = field(default_factory=list)
    """What some of the paths were paid on each leg, under the first policy."""
    endings: list[tuple[int, Indices, States]] = field(default_factory=list)
    """Each date, the paths that the first policy ended then, and their state."""
    faults: list[str] = field(default_factory=list)


def walk(
    case: EndableCase,
    policy: EndablePolicy,
    first: int,
    state: States,
    draws: Draws,
    doubt: float = 0.0,
    remixing: Grid | None = None,
) -> Walk:
    """Follow the policy from a date on. The case may be in another market, whose normals then need `remixing`.

    With `doubt`, a second policy acts as if holding on were worth more, by this share of a path's noise.
    """
    paths, (paid, gained) = np.arange(state.shape[1]), np.zeros((2, state.shape[1]))
    held = np.ones((1 + bool(doubt), paths.size), bool)
    done = Walk(*np.zeros((2, *held.shape)))

    def settle(date: int, row: int, ending: Flags, payoff: Row) -> None:
        now = np.flatnonzero(ending & held[row])
        done.payments[row, paths[now]] = paid[now] + case.discounts[date] * payoff[now]
        done.hedges[row, paths[now]], held[row, now] = gained[now], False

    def note_endings(date: int, chosen: Flags) -> None:
        if (now := np.flatnonzero(chosen & held[0])).size:
            done.endings.append((date, paths[now], state.take(now, axis=1)))

    for date in range(first, case.dates.last):
        features = policy.features(date, state, policy.view.look(date, state))
        reading, noise = policy.reading(date, state, features, case), policy.rule(date).noise[0]
        margins = reading.margins[0]
        note_endings(date, (margins > 0) & (reading.candidates | (reading.payoff > 0)))
        for row in range(len(held)):
            settle(date, row, margins > row * doubt * noise * reading.units, reading.payoff)
        if not (kept := np.flatnonzero(held[-1])).size:
            return done
        if kept.size < paths.size:
            paths, paid, gained, features = paths[kept], paid[kept], gained[kept], features.of(kept)
            state, held = state.take(kept, axis=1), held.take(kept, axis=1)
        leg = case.step(date, state, draws(date, paths))
        assert leg.flows
        done.flows.append((paths, leg.flows._replace(amounts=leg.flows.amounts * held[0]) if doubt else leg.flows))
        done.faults += leg.faults
        hedged = leg if remixing is None else leg._replace(normals=remixing @ leg.normals)
        state, paid = leg.state, paid + leg.paid
        gained = gained + case.discounts[date] * policy.hedge(date, features, hedged)
    payoff = case.exercise_value(case.dates.last, state)
    note_endings(case.dates.last, payoff > 0)
    for row in range(len(held)):
        settle(case.dates.last, row, held[row], payoff)
    return done
