"""A quote with `solve`: small trials find about where the price is, and one full quote there is moved onto it.

The trials give the slope. They are made just sharp enough that the move adds little to the quote's own error, which
over the slope is then the solution's.
"""

import math
from collections.abc import Sequence

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.requests import QuoteRequest, Solve
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.details import with_details_moved
from requote.engine.solving.parabola import Parabola
from requote.engine.solving.search import OutOfReach, Search, Trials
from requote.engine.solving.unknown import Prepare, Unknown
from requote.engine.spec.errors import PricingError, invalid
from requote.engine.spec.results import Estimate, Notice, QuoteResult
from requote.engine.statistics.run import default_error

_MOVE_SHARE = 0.25
"""Of the target, for the error of the last move. The quote is left 97%."""
_KNOWN_SLOPE, _UNKNOWN_SLOPE = 0.15, 0.5
"""Doubts about the slope: one that leaves the solution's error true, and one that leaves no solution."""
_WIDTH_IN_ERRORS, _WIDTH_IN_TARGETS = 4.0, 20.0
"""A parabola's ends are at least so far in price from its centre."""
_WIDEST = 8.0
"""And at most so many times as far."""
_NEAR_IN_TARGETS = 10.0
"""A parabola takes the first search on from there."""
_CHANCE = 4.0
"""Standard errors."""
_QUOTES_GAIN = 2.0
"""About how many times smaller a full quote's error is than a trial's, on as many paths."""
_SHARPER, _MOST_EFFORT = 4, 256
_MOST_QUOTES = _MOST_NARROWINGS = 4
_ROUGH = Notice(
    code="not_converged",
    message="The target was not reached: the price's slope in the term that was solved for is known only roughly.",
)


class Solver:
    """It reads and writes no anchor."""

    def __init__(self, request: QuoteRequest, solve: Solve, prepare: Prepare) -> None:
        if request.accuracy.relative_error and not solve.price:
            raise invalid("accuracy.relative_error", "No error is relative to a solve.price of 0. Send std_error.")
        self._request, self._price, self._unknown = request, solve.price, Unknown(request, solve, prepare)
        quote = self._unknown.quote_at(self._unknown.guess)
        assert quote
        self._size = quote.trade.size
        self._target = quote.tolerance.whole(solve.price) or default_error(self._size)
        self._trials: Trials
        self._offset = 0.0
        """The last full quote, less the trials' price there."""

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        self._trials = Trials(self._unknown, seed)
        value, parabola = yield from self._first()
        if parabola is None:
            return (yield from self._exactly_at(value, seed))
        # Greeks are not moved, so they wait until the move that is left is within the noise.
        greeks_are_due, quotes = False, 0
        while True:
            value, parabola = yield from self._sharpened(value, parabola, self._target if quotes else None)
            result, target = yield from self._quoted(value, seed, greeks_are_due)
            quotes, miss = quotes + 1, self._price - result.price
            self._offset, step = result.price - parabola.price(value), parabola.step(value, miss)
            doubt = abs(miss) * parabola.doubt(value, step)
            allowed = parabola.low <= value + step <= parabola.high or self._unknown.quote_at(value + step)
            settled = doubt <= _MOVE_SHARE * result.std_error or math.hypot(doubt, result.std_error) <= (target or 0.0)
            last = quotes >= _MOST_QUOTES or not (yield from time_is_left())
            if allowed and (settled or last) and (greeks_are_due or not self._request.greeks):
                return Finished(self._moved(result, value, step, parabola, doubt, target))
            if quotes > _MOST_QUOTES:
                raise self._too_flat(value)
            greeks_are_due = bool(allowed and (settled or last))
            if allowed and (greeks_are_due or abs(value + step - parabola.centre) <= parabola.width):
                value += step
                continue
            try:
                value, parabola = yield from self._located(value, parabola.width)
            except PricingError:
                if abs(miss) < _CHANCE * result.std_error:  # The quote's own noise may have put it out of reach.
                    raise self._too_flat(value) from None
                raise
            if parabola is None:
                return (yield from self._exactly_at(value, seed))

    @property
    def _unit(self) -> float:
        """The target by which trials are spaced. A loose one doesn't make the price any straighter."""
        return min(self._target, default_error(self._size))

    def _first(self) -> Program[tuple[float, Parabola | None]]:
        """A term in which the price is known to be linear needs no search."""
        unknown, trials = self._unknown, self._trials
        first = yield from trials.at(unknown.guess)
        if first.error and (paths := self._request.accuracy.paths):
            self._target = first.error * math.sqrt(first.paths / paths) / _QUOTES_GAIN
        if unknown.is_linear:
            yield from trials.at(unknown.guess + unknown.step)
            line = Parabola(trials, list(trials.done))
            if line.error and unknown.quote_at(root := line.root(unknown.guess, self._price)):
                return root, line
        return (yield from self._located(unknown.guess, unknown.step, _NEAR_IN_TARGETS * self._unit))

    def _located(self, guess: float, step: float, near: float = 0.0) -> Program[tuple[float, Parabola | None]]:
        """A value that has about the price, and the parabola there; or none, if the trial there is exact."""
        while True:
            try:
                found = yield from Search(self._trials, self._price, self._offset, self._size, near).root(guess, step)
                break
            except OutOfReach as error:
                sharp = max(each.error for each in self._trials.done.values()) <= self._target
                if not error.by_chance or sharp or not (yield from self._sharpen_trials()):
                    raise PricingError(str(error)) from None
        if not self._trials.done[found].error:
            return found, None
        parabola = yield from self._parabola_at(found)
        root = parabola.root(found, self._price - self._offset)
        return root if abs(root - found) <= parabola.width and self._unknown.quote_at(root) else found, parabola

    def _parabola_at(self, value: float) -> Program[Parabola]:
        """Through the search's own trials if they lie on a line, or are neither too near nor too far."""
        done = {each: trial for each, trial in self._trials.done.items() if each or each == value}
        if len(done) == 3 and (line := Parabola(self._trials, list(done))).is_straight:
            return line
        rise = max(_WIDTH_IN_ERRORS * done[value].error, _WIDTH_IN_TARGETS * self._unit)
        heights = {each: abs(trial.price - done[value].price) for each, trial in self._trials.done.items()}
        apart = [value]
        for each in sorted(done, key=lambda each: abs(each - value)):
            if heights[each] > _WIDEST * rise:
                break
            if all(abs(done[each].price - done[other].price) >= rise / 2 for other in apart):
                apart.append(each)
        if len(apart) >= 3:
            return Parabola(self._trials, apart[:3])
        chords = [(height, abs(each - value)) for each, height in heights.items()]
        height, length = min((each for each in chords if each[0] >= rise / 2), default=max(chords))
        return (yield from Parabola.around(self._trials, value, length * min(rise / (height + TINY), _WIDEST)))

    def _sharpened(self, value: float, parabola: Parabola, miss: float | None) -> Program[tuple[float, Parabola]]:
        """With trials that are good enough to move a quote which misses by so much: by default, by their own error."""
        narrowings = 0
        while True:
            likely = miss or parabola.error
            doubt = parabola.doubt(value, parabola.step(value, likely))
            if doubt <= _KNOWN_SLOPE and likely * doubt <= _MOVE_SHARE * self._target:
                return value, parabola
            too_wide = parabola.bend**2 > 2 * parabola.noise(value)
            if not (narrowings < _MOST_NARROWINGS if too_wide else (yield from self._sharpen_trials())):
                return value, parabola
            width, narrowings = parabola.width / (2.5 if too_wide else 1), narrowings + too_wide
            sharper = yield from Parabola.around(self._trials, value, width)
            if not (yield from time_is_left()):  # Its trials may not have had the same samples.
                return value, parabola
            if miss:  # The full quote says where the price is, and the trials only how it moves.
                self._offset, parabola = self._price - sharper.price(value), sharper
                continue
            moved = sharper.root(value, self._price)
            if abs(moved - sharper.centre) <= 2 * sharper.width and self._unknown.quote_at(moved):
                value, parabola = moved, sharper
            else:
                value, found = yield from self._located(value, width)
                parabola = found or sharper

    def _sharpen_trials(self) -> Program[bool]:
        if self._trials.effort >= _MOST_EFFORT or not (yield from time_is_left()):
            return False
        self._trials = Trials(self._unknown, self._trials.seed, _SHARPER * self._trials.effort)
        return True

    def _quoted(self, value: float, seed: int, greeks: bool) -> Program[tuple[QuoteResult, float | None]]:
        """With its target."""
        quote = self._unknown.quote_to_run(value, greeks)
        if target := quote.tolerance.whole(self._price):
            quote.tolerance = quote.tolerance.less(_MOVE_SHARE * target)
        return (yield from quote.program(seed)).result, target

    def _exactly_at(self, value: float, seed: int) -> Program[Finished[QuoteResult]]:
        result = (yield from self._unknown.quote_to_run(value, True).program(seed)).result
        return Finished(result.model_copy(update={"solution": Estimate(value=value, std_error=0.0)}))

    def _moved(
        self, result: QuoteResult, value: float, step: float, parabola: Parabola, doubt: float, target: float | None
    ) -> QuoteResult:
        """The quote at the solution, which is a step from its own value."""
        if parabola.doubt(value + step, 0.0) > _UNKNOWN_SLOPE:
            raise self._too_flat(value)
        assert result.error_parts
        errors, miss = result.error_parts.plus(approximation=doubt), self._price - result.price
        low, high = result.confidence_interval
        half = errors.total * ((high - low) / 2 / result.std_error if result.std_error else 2.0)
        rough = result.converged and errors.total > (target or math.inf)
        fields = {
            "solution": Estimate(value=value + step, std_error=errors.total / abs(parabola.slope(value + step))),
            "price": self._price,
            "std_error": errors.total,
            "error_parts": errors,
            "confidence_interval": (self._price - half, self._price + half),
            "converged": result.converged and not rough,
            "warnings": [*result.warnings, *[_ROUGH] * rough],
        }
        if bounds := result.bounds:
            ends = {"lower": bounds.lower.plus(miss), "upper": bounds.upper.plus(miss)}
            fields["bounds"] = bounds.model_copy(update=ends)
        changes = step * parabola.slopes_of_details(value + step / 2)
        return with_details_moved(result, changes).model_copy(update=fields)

    def _too_flat(self, value: float) -> PricingError:
        return PricingError(
            f"solve: near {value:.6g} the price is about {self._price:g}, but it moves too little with "
            f"{self._unknown.name} to fix a solution. Ask for a smaller error, or for a price further within reach."
        )
