"""The smile butterflies under which brokers' strangles have their quoted prices.

A broker's strangle has one volatility, `atm` plus its butterfly, which sets both its strikes and its price. Under a
skew those strikes are not the smile's own at that delta, so its price on a surface depends on how the surface runs
between its quotes. Each trial therefore fits the very surface that a quote will use.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from requote.engine.calibration.delta_smiles import DeltaSmile, Mark
from requote.engine.market.fitting import fit_slices
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.implied import option_values
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.results import Notice

_BUMP = 1e-3
"""Of the volatility at the money. It is well above the noise that is left when a surface's fit stops."""
_SETTLED, _STALLED = 1e-6, 1e-3
"""The search ends at a step as small as the first, or one that gains only the second share of the squared errors."""
_MOST_STEPS = 25
_NOTABLE_MISS = 1e-4


class Strangles:
    """Each array has an entry for every wing of every smile in turn."""

    def __init__(self, smiles: Sequence[DeltaSmile]) -> None:
        self._smiles = smiles
        self._counts = [len(smile.quote.wings) for smile in smiles]
        self._years = np.repeat([smile.years for smile in smiles], self._counts)
        legs = [pair for smile in smiles for pair in smile.strangles()]
        self._moneyness = np.array([[leg.moneyness for leg in pair] for pair in legs]).T
        """([put, call], wing)."""
        self._volatilities = np.array([put.volatility for put, _ in legs])
        self._values = self._time_values(np.tile(self._volatilities, 2))
        bumped = self._time_values(np.tile(self._volatilities * (1 + _BUMP), 2))
        self._vegas = (bumped - self._values) / (_BUMP * self._volatilities)

    def solve(self) -> Row:
        """The smile butterflies, and then by how much each strangle is still missed, in volatility."""
        quoted = np.concatenate([smile.butterflies for smile in self._smiles])
        places = np.arange(len(self._smiles))
        of_wings = np.repeat(places, self._counts)
        of_errors = np.append(of_wings, np.repeat(places, list(map(len, self.marks(quoted)))))

        def butterflies(levels: Row) -> Row:
            """The levels are 1 at the quoted butterflies, so that one relative bump suits them all."""
            moved: Row = quoted + (levels - 1) * self._volatilities
            return moved

        def errors(levels: Row) -> Row:
            try:
                return self._errors(self.marks(butterflies(levels)))
            except InvalidRequest:  # A trial has left the deltas that strikes have, so the search must step back.
                return np.ones(of_errors.size)

        found = least_squares(
            errors,
            np.ones(quoted.size),
            # An expiry's errors hardly feel another's butterflies, so one fit bumps a wing of every expiry.
            jac_sparsity=of_errors[:, None] == of_wings,
            # With the default's inexact steps, the search stalls under a steep skew.
            tr_options={"atol": 1e-12, "btol": 1e-12, "maxiter": 1000, "regularize": False},
            diff_step=_BUMP,
            xtol=_SETTLED,
            ftol=_STALLED,
            max_nfev=_MOST_STEPS,
        )
        return np.append(butterflies(found.x), found.fun[: quoted.size] * self._volatilities)

    def marks(self, butterflies: Row) -> list[list[Mark]]:
        """Each smile's, with these smile butterflies."""
        parts = np.split(butterflies, np.cumsum(self._counts)[:-1])
        return [smile.marks(part.tolist()) for smile, part in zip(self._smiles, parts, strict=True)]

    def warnings(self, misses: Row) -> list[Notice]:
        """Of the strangles that the solution still misses."""
        sizes = np.abs(misses)
        if not (count := int((sizes > _NOTABLE_MISS).sum())):
            return []
        wings = [(smile.name, wing.delta) for smile in self._smiles for wing in smile.quote.wings]
        name, delta = wings[sizes.argmax()]
        message = (
            f"No surface that is free of arbitrage was found to give {count} of the {sizes.size} strangles their "
            f"prices. The worst, by {sizes.max():.4f} in volatility, is {name}: delta {delta:g}."
        )
        return [Notice(code="strangles_missed", message=message)]

    def _errors(self, marks: list[list[Mark]]) -> Row:
        """The surface's misses of each strangle and then of each mark, as shares of their volatilities.

        Without the second, a search could meet a strangle by an arbitrage that makes the surface give up other quotes.
        """
        years = np.repeat([smile.years for smile in self._smiles], list(map(len, marks)))
        moneyness = np.array([mark.moneyness for smile in marks for mark in smile])
        volatilities = np.array([mark.volatility for smile in marks for mark in smile])
        slices = fit_slices(years, moneyness, volatilities)
        values = self._time_values(slices.volatilities(np.tile(self._years, 2), self._moneyness.ravel()))
        misses = (values - self._values) / self._vegas
        return np.append(misses / self._volatilities, slices.volatilities(years, moneyness) / volatilities - 1)

    def _time_values(self, volatilities: Row) -> Row:
        """Of each strangle, from the volatilities of all the puts and then of all the calls."""
        deviations = volatilities * np.sqrt(np.tile(self._years, 2))
        values: Row = option_values(self._moneyness.ravel(), deviations).reshape(2, -1).sum(0)
        return values
