"""Historical scenarios from daily closes: each day's moves, less those that are no day's and no market's."""

import math
import statistics
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.service.documents.closes.exposure import Exposure
from requote.service.documents.closes.factors import Factor
from requote.service.documents.closes.histories import Histories
from requote.service.documents.closes.layouts import Series, Wanted, read_series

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
_VOLATILITY_LEAP, _RATE_LEAP = 4.0, 0.02
"""A ratio and a difference. A day's move of more than this is more often a slip or a change of units."""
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
    in_percent: Mapping[str, bool] = field(default_factory=dict)
    """Whether some volatilities and rates are, such as `USD.rate`."""

    def vouch_for(self, name: str, *days: date) -> bool:
        return any(asset == name and (day is None or day in days) for asset, day in self.genuine)


_Levels = dict[str | Factor, float]


class _Move(NamedTuple):
    day: date
    ratios: dict[str, float]
    """Each asset's close over the one before."""
    before: _Levels
    after: _Levels


def historical_scenarios(
    data: bytes | Mapping[str, bytes],
    names: Sequence[str],
    day_first: bool | None = None,
    *,
    last: int | None = None,
    rulings: Rulings | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    exposure: Exposure | None = None,
) -> tuple[list[dict[str, Any]], list[str]]:
    """Each day's moves, oldest first, or the `last` so many; and what the caller should know of them.

    `data` is one file, or several by their names. Without the book's `exposure`, only the assets' spots move.
    """
    rulings, wanted = rulings or Rulings(), Wanted(names, columns or {})
    if histories := exposure and Histories(exposure, wanted.headings):
        wanted = Wanted(names, histories.other_headings, histories.labels, histories.recognise)
    series = read_series({"": data} if isinstance(data, bytes) else data, wanted, day_first, sheet)
    closes = {name: _ruled(name, series[name].closes, rulings) for name in names}
    vouched = {name for name, day in rulings.genuine if day is None}
    others = histories.take(series, rulings.in_percent, vouched) if histories else []
    values = {factor: _ruled(name, each, rulings) for name, factor, each in others}
    moves, notes = _moves(closes, values)
    moves = moves[-(last or len(moves)) :]
    if not moves:
        every = "every series has values" if others else "every asset has closes"
        raise invalid("", f"A scenario takes two days in a row, and there are no two on which {every}.")
    doubts = [doubt for name in names for doubt in _doubts(name, series[name], closes[name], moves, rulings)]
    doubts += [doubt for name, each, _ in others for doubt in _factor_doubts(name, each, values[each], moves, rulings)]
    if doubts:
        raise InvalidRequest(FieldError("", doubt) for doubt in doubts[:_MOST_REFUSALS])
    scenarios = [
        {"name": str(move.day), "spot": {name: by - 1 for name, by in move.ratios.items()}}
        | (histories.scenario(move.before, move.after) if histories else {})
        for move in moves
    ]
    return scenarios, notes + (histories.notes() if histories else [])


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


def _moves(
    closes: dict[str, dict[date, float]], others: dict[Factor, dict[date, float]]
) -> tuple[list[_Move], list[str]]:
    """The days are the assets'. One on which only FX trades would count as a day on which no share moved."""
    every: dict[str | Factor, dict[date, float]] = dict([*closes.items(), *others.items()])
    if not every:
        return [], []
    first, last = max(map(min, every.values())), min(map(max, every.values()))
    every_day = sorted({day for series in (closes or others).values() for day in series})
    days, notes = [day for day in every_day if first <= day <= last], []
    if len(days) < 2:
        return [], []
    if outside := len(every_day) - len(days):
        whole = "series have values" if others else "asset have closes"
        notes.append(f"{outside:,} dates were left out: only from {first} to {last} does every {whole}.")
    longest, usual = _LONGEST_GAP, statistics.median_low((after - before).days for before, after in pairwise(days))
    if usual > _LONGEST_GAP:
        longest = usual * 3 // 2
        notes.append(f"The closes are about {usual} days apart, so each scenario is a move over that long.")
    holes = sorted(
        (before, after, str(name))
        for name, series in every.items()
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
    if gaps := [(day, str(name)) for day in days if day not in unknown for name in every if day not in every[name]]:
        day, name = gaps[0]
        notes.append(
            f"{len(gaps):,} closes are missing, the first {name}'s on {day}. The close before stands for each."
        )
    dates = {name: list(series) for name, series in every.items()}
    levels = [{name: every[name][own[bisect_right(own, day) - 1]] for name, own in dates.items()} for day in days]
    moves = [
        _Move(day, {name: after[name] / before[name] for name in closes}, before, after)
        for day, (before, after) in zip(days[1:], pairwise(levels), strict=True)
        if day not in unknown
        # A filled weekend is no day.
        and (day.weekday() < _SATURDAY or any(after[name] != before[name] for name in closes or others))
    ]
    return moves, notes


def _frozen_doubts(name: str, closes: dict[date, float], moves: list[_Move], rulings: Rulings) -> list[str]:
    return [
        f"{name} stays at {closes[run[0]]:g} from {run[0]} to {run[-1]}, which looks frozen, and would lower the risk. "
        f"To leave those days out, give --stale {name}. If it truly stood still, give --genuine {name}:{run[0]}."
        for run in _frozen_runs(closes)
        if run[-1] >= moves[0].day and run[0] < moves[-1].day and not rulings.vouch_for(name, *run)
    ]


def _factor_doubts(
    name: str, factor: Factor, values: dict[date, float], moves: list[_Move], rulings: Rulings
) -> list[str]:
    """None of them is ever split, and a rate may well stand still."""
    doubts = [] if factor.kind == "rate" else _frozen_doubts(name, values, moves, rulings)
    for move in moves:
        before, after = move.before[factor], move.after[factor]
        if factor.kind == "rate":
            leaps = abs(after - before) > _RATE_LEAP
        else:
            leaps = max(after / before, before / after) > (_LEAP if factor.kind == "fx" else _VOLATILITY_LEAP)
        if leaps and not rulings.vouch_for(name, move.day):
            doubts.append(
                f"{name} goes from {before:g} to {after:g} on {move.day}, which looks like a slip or a change of "
                f"units. If the move is real, give --genuine {name}:{move.day}."
            )
    return doubts


def _doubts(name: str, series: Series, closes: dict[date, float], moves: list[_Move], rulings: Rulings) -> list[str]:
    doubts = _frozen_doubts(name, closes, moves, rulings)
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
