"""A note or a script under a fitted policy, as the rest of the engine prices it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.exercise.contract import FittedContract
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.endable.policy import EndablePolicy
from requote.engine.exercise.endable.walk import Walk, walk
from requote.engine.numerics.arrays import TINY, Cube, Flags, Grid, Indices, Row
from requote.engine.products.rights import EndableContract
from requote.engine.products.terms import Range


@dataclass(frozen=True, kw_only=True)
class FittedEndable(FittedContract):
    """It has the contract's own times, payments and figures."""

    policy: EndablePolicy

    def follow(self, block: PathBlock) -> Grid:
        case, done = self._case_of(block), self._walk(block)
        controls = done.hedges * ("delta_hedge" in self.controls)
        values = case.due + done.payments - controls
        return case.right.party * self.policy.dates.rows(values[:1], values[-1] - values[0], controls[0])

    def itemise(self, block: PathBlock) -> Grid:
        case, done = self._case_of(block), self._walk(block)
        endings = [(paths, case.ending(date, state)) for date, paths, state in done.endings]
        return self._own.totals([*done.flows, *endings], block.draws.shape[2])

    def faults(self, block: PathBlock) -> Sequence[str]:
        return self._walk(block).faults

    @property
    def distances(self) -> Grid:
        """Its own edges count too. Where those are unknown, or watched at all times, it may jump at any level."""
        case, level = self.policy.case, self._own.level
        edges = None if self.continuous else self._own.edges(self._own.times)
        if edges is None:
            return np.zeros((1, case.assets))
        sizes = np.abs(level.weights * case.market.spots) + TINY
        values = level.at(case.market.spots) if level.linear else sizes
        distances: Grid = np.abs(edges[:, :, None] - values).min(1) / sizes
        at = case.dates.observed[1:]
        np.minimum.at(distances, at[at >= 0], self.boundary().distances[1:][at >= 0])
        return distances

    @property
    def figures(self) -> Sequence[str]:
        return self._own.figures

    @property
    def end_times(self) -> Row:
        return self._own.end_times

    @property
    def known(self) -> tuple[Flags, Flags]:
        return self._own.known

    @property
    def watches(self) -> int:
        return self._own.watches

    @property
    def corridor(self) -> Range:
        return self._own.corridor

    @property
    def largest_jump(self) -> float:
        return self._own.largest_jump

    @property
    def own_draws(self) -> int:
        return self._own.own_draws

    @property
    def cost(self) -> float:
        return float(self.policy.cost * self.policy.dates.last)

    @property
    def _own(self) -> EndableContract:
        return self.policy.case.contract

    def _case_of(self, block: PathBlock) -> EndableCase:
        case = self.case_in(block.case)
        assert isinstance(case, EndableCase)
        return case

    def _walk(self, block: PathBlock) -> Walk:
        """It takes the block's draws, and not its paths, most of which end early."""
        if (key := (Walk, id(self.policy))) not in block.shared:
            case, count = self._case_of(block), block.draws.shape[2]

            def draws(date: int, paths: Indices) -> Cube:
                own = case.draws_at(date, block.draws)
                return np.ascontiguousarray(own) if paths.size == count else own.take(paths, axis=2)

            policy, state = self.policy.suited_to(case), case.start(count)
            state[: case.assets] = block.start
            block.shared[key] = walk(case, policy, 0, state, draws, self.doubt, self.remixing(case))
        done: Walk = block.shared[key]
        return done
