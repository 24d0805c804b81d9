"""Sums over a book's lines, with true errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.results import AnchorUsed, Estimate

PARTS = tuple(ErrorParts.model_fields)
SAMPLING, ANCHOR, APPROXIMATION = map(PARTS.index, ("sampling", "anchor", "approximation"))
_SPREAD = 0x2545F4914F6CDD1D
"""An odd factor, which keeps a figure's number apart from the hash that it is added to."""


class Sources(NamedTuple):
    """Hashes of what a line's errors may have in common with another's."""

    kind: int
    trade: int = 0
    seed: int = 0
    anchor: int = 0

    @classmethod
    def of(cls, kind: str, used: AnchorUsed | None) -> "Sources":
        if not used:
            return cls(stream(kind))
        return cls(stream(kind), stream(used.id), used.seed, stream(used.id, used.seed, used.price.hex()))


class Summands(NamedTuple):
    """What some lines add to a total's figures. Values and errors are multiplied by the lines' quantities."""

    figures: Indices
    values: Row
    errors: Grid
    """(summand, part), as in `PARTS`."""
    sources: Indices
    """(summand, field of `Sources`)."""

    @classmethod
    def joined(cls, each: Sequence["Summands"]) -> "Summands":
        none = cls(np.empty(0, np.int64), np.empty(0), np.empty((0, len(PARTS))), np.empty((0, 4), np.int64))
        return cls(*map(np.concatenate, zip(none, *each, strict=True)))


class Sums(NamedTuple):
    """A total's figures. The first is its value."""

    values: Row
    errors: Grid
    """(figure, part)."""

    @property
    def estimates(self) -> list[Estimate]:
        pairs = zip(self.values.tolist(), np.linalg.norm(self.errors, axis=1).tolist(), strict=True)
        return [Estimate(value=value, std_error=error) for value, error in pairs]

    @property
    def total(self) -> Estimate:
        return Sums(self.values[:1], self.errors[:1]).estimates[0]

    @property
    def error_parts(self) -> ErrorParts:
        return ErrorParts(**dict(zip(PARTS, self.errors[0].tolist(), strict=True)))


def added_up(summands: Summands, count: int = 1) -> Sums:
    """Each line has paths of its own. Noise from one anchor adds with its signs.

    Anchors of one trade or of one seed are a family, which may share draws, so theirs adds in size. Each bias of like
    trades adds with the signs of the quantities, but never to less than independent ones would.
    """
    figures, values, errors, sources = summands
    kinds, trades, seeds, anchors = sources.T
    variances = np.zeros((count, len(PARTS)))
    variances[:, SAMPLING] = np.bincount(figures, errors[:, SAMPLING] ** 2, count)

    _, first_of_trade, by_trade = np.unique(trades, return_index=True, return_inverse=True)
    first_of_anchor, by_anchor = _groups(figures, anchors)
    owners, inherited = figures[first_of_anchor], np.abs(np.bincount(by_anchor, errors[:, ANCHOR]))
    first_of_family, by_family = _groups(owners, seeds[first_of_trade][by_trade][first_of_anchor])
    variances[:, ANCHOR] = np.bincount(owners[first_of_family], np.bincount(by_family, inherited) ** 2, count)

    biases = [part for part in range(len(PARTS)) if part not in (SAMPLING, ANCHOR)]
    variances[:, biases] = bias_variances(figures, kinds, errors[:, biases], count)
    return Sums(np.bincount(figures, values, count).astype(np.float64) + 0.0, np.sqrt(variances))


def bias_variances(figures: Indices, kinds: Indices, biases: Grid, count: int) -> Grid:
    """(figure, column), from some columns of the summands' biases."""
    firsts, by_kind = _groups(figures, kinds)
    alike = (np.maximum(np.bincount(by_kind, each) ** 2, np.bincount(by_kind, each**2)) for each in biases.T)
    return np.column_stack([np.bincount(figures[firsts], each, count) for each in alike]).astype(np.float64)


def _groups(figures: Indices, hashes: Indices) -> tuple[Indices, Indices]:
    """Of the summands that have both alike: the first of each group, and the group of each."""
    _, firsts, groups = np.unique(_SPREAD * figures + hashes, return_index=True, return_inverse=True)
    return firsts, groups
