"""The search among trials for a value that has about the price: outwards until it is bracketed, then Brent's method."""

import math
from itertools import pairwise

from scipy.optimize import brentq

from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.pricing.trial import Trial
from requote.engine.solving.unknown import Unknown
from requote.engine.spec.errors import PricingError

_CLOSE, _MISSED = 0.5, 4.0
"""In a trial's errors: as near as is worth getting, and too far for chance."""
_LEVEL = 1e-3
"""And a change that is as good as none."""
_ROUNDING, _JUMP = 1e-13, 1e-7
"""The same for an exact price, as shares of the trade's size."""
_LONGEST_SECANT, _GROWTH = 16.0, 3.0
"""A step outwards, in spans of the values tried: the most that a secant may ask for, and one that has no guide."""
_STEPS_A_SIDE, _LOOKS_BETWEEN = 7, 5
_TRIALS_IN_OVERTIME = 12


class OutOfReach(PricingError):
    """No trial has the price."""

    def __init__(self, message: str, by_chance: bool = False) -> None:
        super().__init__(message)
        self.by_chance = by_chance
        """More samples may show that one does."""


class _NotTried(Exception):
    """It stops scipy's search for a trial to be run. The search is then repeated, and gets further."""

    def __init__(self, value: float) -> None:
        self.value = value


class Trials:
    """Those that have been run at one effort, by the unknown's value."""

    def __init__(self, unknown: Unknown, seed: int, effort: int = 1) -> None:
        self.unknown, self.seed, self.effort = unknown, seed, effort
        self.done: dict[float, Trial] = {}

    def at(self, value: float) -> Program[Trial]:
        if value not in self.done:
            if not (quote := self.unknown.quote_at(value)):
                raise PricingError(f"solve: the search needs {self.unknown.name} at {value:.6g}, which is not allowed.")
            self.done[value] = yield from quote.trial(self.seed, self.effort)
        return self.done[value]


class Search:
    """`offset` is what a full quote has shown that the trials' prices lack.

    A simulated trial that is `near` the price will do, however small its error.
    """

    def __init__(self, trials: Trials, price: float, offset: float, size: float, near: float) -> None:
        self._trials, self._unknown = trials, trials.unknown
        self._price, self._offset, self._size, self._near = price, offset, size, near

    def root(self, guess: float, step: float) -> Program[float]:
        """A value that has been tried. Of several roots it finds one near the guess."""
        for value in (guess, self._unknown.towards(guess, guess + step)):
            yield from self._try(value)
        steps_left = {-1: _STEPS_A_SIDE, 1: _STEPS_A_SIDE}
        while not self._brackets() and any(steps_left.values()):
            yield from self._step_outwards(steps_left, abs(step))
        for turn in range(_LOOKS_BETWEEN):
            if not self._brackets():
                yield from self._look_between(everywhere=not turn)
        if not (brackets := self._brackets()):
            raise self._out_of_reach()
        return (yield from self._within(*min(brackets, key=lambda ends: min(abs(end - guess) for end in ends))))

    def _try(self, value: float) -> Program[None]:
        if len(self._trials.done) >= _TRIALS_IN_OVERTIME and not (yield from time_is_left()):
            raise PricingError(f"solve: max_seconds ran out before {self._unknown.name} was found. {self._reach()}")
        yield from self._trials.at(value)

    def _miss(self, value: float) -> float:
        """0 for one that is close enough."""
        if not (trial := self._trials.done.get(value)):
            raise _NotTried(value)
        miss = trial.price + self._offset - self._price
        return (
            miss
            if abs(miss) > max(_CLOSE * trial.error, self._near * bool(trial.error), _ROUNDING * self._size)
            else 0.0
        )

    def _brackets(self) -> list[tuple[float, float]]:
        """Neighbours with the price between them. Two that have just the same price say nothing of a root."""
        done = self._trials.done
        pairs = ((low, high) for low, high in pairwise(sorted(done)) if done[low].price != done[high].price)
        return [(low, high) for low, high in pairs if self._miss(low) * self._miss(high) <= 0]

    def _step_outwards(self, steps_left: dict[int, int], least_span: float) -> Program[None]:
        """On the side that is nearer the price, by the secant if that leads outwards."""
        values = sorted(self._trials.done)
        ends = {-1: values[:2], 1: values[:-3:-1]}
        side = min((side for side in ends if steps_left[side]), key=lambda side: abs(self._miss(ends[side][0])))
        end, inner, span = ends[side][0], ends[side][-1], max(values[-1] - values[0], least_span)
        gain = abs(self._miss(inner)) - abs(self._miss(end))
        secant = abs(self._miss(end) * (end - inner)) / gain if gain > 0 else 0.0
        # A secant that keeps falling short is sent further each time.
        secant *= 1.5 ** (_STEPS_A_SIDE - steps_left[side])
        wanted = end + side * (min(secant, _LONGEST_SECANT * span) or _GROWTH * span)
        value = self._unknown.towards(end, wanted)
        steps_left[side] = steps_left[side] - 1 if value == wanted else 0
        try:
            yield from self._try(value)
        except PricingError:  # So far out, a price may overflow.
            steps_left[side] = 0
            if not (yield from time_is_left()):
                raise
            return
        done = self._trials.done
        changes = (abs(done[value].price - done[each].price) > _LEVEL * done[value].error for each in (end, *done))
        if not next(changes) and any(changes):  # The price has levelled off.
            steps_left[side] = 0

    def _look_between(self, everywhere: bool) -> Program[None]:
        """The price may turn between two trials: anywhere, or on either side of the nearest, if that is not an end."""
        values = sorted(self._trials.done)
        nearest = min(range(len(values)), key=lambda index: abs(self._miss(values[index])))
        beside = values[nearest - 1 : nearest + 2] if 0 < nearest < len(values) - 1 else []
        for low, high in pairwise(values if everywhere else beside):
            if self._unknown.quote_at((low + high) / 2):
                yield from self._try((low + high) / 2)

    def _within(self, low: float, high: float) -> Program[float]:
        done = self._trials.done
        precision = (high - low) * (1e-6 if done[low].error and done[high].error else 1e-14)
        while True:
            try:
                root = float(brentq(self._miss, low, high, xtol=precision, maxiter=200))
            except _NotTried as needed:
                yield from self._try(needed.value)
                continue
            if abs(self._miss(root)) <= max(_MISSED * done[root].error, _JUMP * self._size):
                return root
            across = min(
                (each for each in done if self._miss(each) * self._miss(root) < 0), key=lambda x: abs(x - root)
            )
            before, after = (done[each].price + self._offset for each in sorted((root, across)))
            jump = f"At {root:.6g} the price jumps from {before:.6g} to {after:.6g}."
            raise OutOfReach(f"{self._none()} {jump} {self._reach()}")

    def _out_of_reach(self) -> OutOfReach:
        done = self._trials.done
        varies = len({trial.price for trial in done.values()}) > 1
        if not varies and not any(map(self._miss, done)):
            return OutOfReach(f"solve: the price does not depend on {self._unknown.name}. {self._reach()}")
        by_chance = any(abs(self._miss(value)) < _MISSED * trial.error for value, trial in done.items())
        return OutOfReach(f"{self._none()} {self._reach()}", by_chance)

    def _none(self) -> str:
        return f"solve: no {self._unknown.name} gives a price of {self._price:g}."

    def _reach(self) -> str:
        done = self._trials.done
        prices, error = [trial.price + self._offset for trial in done.values()], min(t.error for t in done.values())
        digits = min(max(math.ceil(math.log10(max(map(abs, prices)) / error + 1)), 3), 6) if error else 6
        return (
            f"From {min(done):.4g} to {max(done):.4g}, the prices within reach are "
            f"{'about ' * bool(error)}{min(prices):.{digits}g} to {max(prices):.{digits}g}."
        )
