"""Historical scenarios from daily closes: each day's moves, less those that are no day's and no market's."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.service.documents.closes.layouts import Series, read_closes
from requote.service.documents.tables.sheets import sheets_of

_LONGEST_GAP = 6
"""Days between two closes. Easter and Christmas leave no more; a longer gap is a hole."""
_LEAP = 1.8
"""A close that is so many times the one before, or so many times less, is more often a split or a slip than a move."""
_SPLITS = {"3-for-2": 3 / 2, "2-for-3": 2 / 3, "4-for-3": 4 / 3, "5-for-4": 5 / 4}
_LIKE_A_CRASH = ("4-for-3", "5-for-4")
"""Real falls are as large as these, so they are suspected only of closes that don't say that they are adjusted."""
_USUAL_MOVES, _NEAREST, _FURTHEST = 4.0, 0.015, 0.06
"""A split's day also has a move of its own: up to so many median moves, within these bounds."""
_RARE = 8.0
"""A move of fewer median moves than this needs no split to explain it."""
_FROZEN_DAYS = 7
"""Days in a row without a move. Holidays that were filled with the close before give fewer."""
_SATURDAY = 5
_MOST_REFUSALS = 10


@dataclass(frozen=True)
class Rulings:
    """What the caller says of closes that look wrong."""

    splits: Mapping[tuple[str, date], float] = field(default_factory=dict)
    """By asset and first day after it: new shares for each old one."""
    genuine: Sequence[tuple[str, date | None]] = ()
    """Assets whose closes are right as they stand: on one day, or on all."""
    stale: Sequence[str] = ()
    """Assets whose frozen closes are missing ones."""

    def vouch_for(self, name: str, *days: date) -> bool:
        return any(asset == name and (day is None or day in days) for asset, day in self.genuine)


class _Move(NamedTuple):
    day: date
    ratios: dict[str, float]
    """Each asset's close over the one before."""


def historical_scenarios(
    data: bytes,
    names: Sequence[str],
    day_first: bool | None = None,
    *,
    last: int | None = None,
    rulings: Rulings | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each day's relative moves, oldest first, or the `last` so many; and what the caller should know of them."""
    series, rulings = read_closes(sheets_of(data, sheet), names, day_first, columns or {}), rulings or Rulings()
    closes = {name: _ruled(name, each.closes, rulings) for name, each in series.items()}
    moves, notes = _moves(closes)
    moves = moves[-(last or len(moves)) :]
    if not moves:
        raise invalid("", "A scenario takes two days in a row, and there are no two on which every asset has closes.")
    doubts = [doubt for name in names for doubt in _doubts(name, series[name], closes[name], moves, rulings)]
    if doubts:
        raise InvalidRequest(FieldError("", doubt) for doubt in doubts[:_MOST_REFUSALS])
    return [{"name": str(day), "spot": {name: by - 1 for name, by in ratios.items()}} for day, ratios in moves], notes


def require_days(count: int, level: float) -> None:
    """The loss that is passed on one day in a hundred takes a hundred days to see."""
    if count < (least := math.ceil(1 / (1 - level) - 1e-6)):
        advice = "Use more days, or a lower level in the book's value_at_risk."
        raise invalid(
            "", f"A {100 * level:g}% value at risk needs {least:,} days or more, and there are {count:,}. {advice}"
        )


def _ruled(name: str, closes: dict[date, float], rulings: Rulings) -> dict[date, float]:
    """In order of date, without those that are stale, and as if every split had come before them."""
    closes = dict(sorted(closes.items()))
    if name in rulings.stale:
        for run in _frozen_runs(closes):
            for day in run[1:]:
                del closes[day]
    for (asset, split), shares in rulings.splits.items():
        if asset == name:
            if split not in closes:
                raise invalid("--split", f"{name} has no close on {split}. Give the first day at the new price.")
            closes = {day: close / shares if day < split else close for day, close in closes.items()}
    return closes


def _frozen_runs(closes: dict[date, float]) -> list[list[date]]:
    runs = (list(days) for _, days in groupby(closes, closes.get))
    return [run for run in runs if sum(day.weekday() < _SATURDAY for day in run[1:]) >= _FROZEN_DAYS]


def _moves(closes: dict[str, dict[date, float]]) -> tuple[list[_Move], list[str]]:
    first, last = max(map(min, closes.values())), min(map(max, closes.values()))
    every_day = sorted({day for series in closes.values() for day in series})
    days, notes = [day for day in every_day if first <= day <= last], []
    if len(days) < 2:
        return [], []
    if outside := len(every_day) - len(days):
        notes.append(f"{outside:,} dates were left out: only from {first} to {last} does every asset have closes.")
    longest, usual = _LONGEST_GAP, statistics.median_low((after - before).days for before, after in pairwise(days))
    if usual > _LONGEST_GAP:
        longest = usual * 3 // 2
        notes.append(f"The closes are about {usual} days apart, so each scenario is a move over that long.")
    holes = sorted(
        (before, after, name)
        for name, series in closes.items()
        for before, after in pairwise(series)
        if (after - before).days > longest and after > first and before < last
    )
    unknown = {day for before, after in {hole[:2] for hole in holes} for day in days if before < day <= after}
    if holes:
        before, after, name = holes[0]
        notes.append(
            f"{len(unknown):,} moves were left out, as they lie across a hole in the closes. "
            f"The first is {name}'s, from {before} to {after}."
        )
    if gaps := [(day, name) for day in days if day not in unknown for name in closes if day not in closes[name]]:
        day, name = gaps[0]
        notes.append(
            f"{len(gaps):,} closes are missing, the first {name}'s on {day}. The close before stands for each."
        )
    latest = {name: series[max(day for day in series if day <= first)] for name, series in closes.items()}
    levels = [latest := {name: closes[name].get(day, latest[name]) for name in closes} for day in days]
    moves = [
        _Move(day, {name: after[name] / before[name] for name in closes})
        for day, (before, after) in zip(days[1:], pairwise(levels), strict=True)
        if day not in unknown and (day.weekday() < _SATURDAY or after != before)  # a filled weekend is no day
    ]
    return moves, notes


def _doubts(name: str, series: Series, closes: dict[date, float], moves: list[_Move], rulings: Rulings) -> list[str]:
    doubts = [
        f"{name} stays at {closes[run[0]]:g} from {run[0]} to {run[-1]}, which looks frozen, and would lower the risk. "
        f"To leave those days out, give --stale {name}. If it truly stood still, give --genuine {name}:{run[0]}."
        for run in _frozen_runs(closes)
        if run[-1] >= moves[0].day and run[0] < moves[-1].day and not rulings.vouch_for(name, *run)
    ]
    usual = statistics.median(abs(math.log(after / before)) for before, after in pairwise(closes.values()))
    for move in moves:
        if (split := _split_like(name, move, usual, series.adjusted)) and not rulings.vouch_for(name, move.day):
            doubts.append(
                f"{name} moves by {move.ratios[name] - 1:+.1%} on {move.day}, which looks like a {split} split, or a "
                f"slip. Use adjusted closes, or give --split {name}:{move.day}={split}. If the move is real, give "
                f"--genuine {name}:{move.day}."
            )
    return doubts


def _split_like(name: str, move: _Move, usual: float, adjusted: bool) -> str | None:
    """The split that would explain an asset's move, if one is more likely than the move. `usual` is its median one."""
    shares = 1 / move.ratios[name]
    if not 1 / _LEAP < shares < _LEAP:
        return f"{round(shares)}-for-1" if shares > 1 else f"1-for-{round(1 / shares)}"
    if abs(math.log(shares)) < max(_RARE * usual, 0.1):
        return None
    others = [-math.log(ratio) / math.log(shares) for other, ratio in move.ratios.items() if other != name]
    crash = adjusted or (bool(others) and statistics.median(others) > 1 / 3)
    misses = {
        split: abs(math.log(shares / ratio))
        for split, ratio in _SPLITS.items()
        if not (crash and split in _LIKE_A_CRASH)
    }
    split = min(misses, key=misses.__getitem__)
    # No market moves by a third in a day as often as a share is split, so there the day's own move may be larger.
    slack = min(max(_USUAL_MOVES * usual, _NEAREST), _FURTHEST) if split in _LIKE_A_CRASH else _FURTHEST
    return split if misses[split] <= slack else None
