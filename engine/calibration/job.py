"""One calibration, from a request to a result."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.calibration.american import early_premiums
from requote.engine.calibration.carry import FAR_YEARS
from requote.engine.calibration.chain import VOLATILITIES, Chain
from requote.engine.calibration.delta_smiles import Mark, delta_smiles
from requote.engine.calibration.nodes import compact
from requote.engine.calibration.parametric import Search, model_volatilities
from requote.engine.calibration.slicing import rows_of
from requote.engine.calibration.smiles import BASIS_POINT, ExpiryQuotes, implied_volatilities, joined, volatilities_on
from requote.engine.calibration.strangles import Strangles
from requote.engine.cases.requests import MODELS
from requote.engine.market.fitting import fit_slices
from requote.engine.market.reading import resolve_market
from requote.engine.market.surface import Surface
from requote.engine.models.base import Model
from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.spec.base import type_of, validate
from requote.engine.spec.calibration import CalibrationRequest
from requote.engine.spec.errors import PricingError
from requote.engine.spec.fits import CalibrationFit, CalibrationResult, DroppedQuote, FittedQuote
from requote.engine.spec.market import MAX_PILLARS, MarketTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import Clock, written

_SMILES_A_SLICE = 6
_NOTABLE_MISS, _NOTABLE_BY_DELTA = 0.005, 0.001
"""Smiles by delta are a dealer's few marks, which a surface should pass through."""
_DAY = 1 / 365
_DECIMALS = 7
"""Of a surface's volatilities: a thousandth of a basis point."""


class Calibration:
    """Building one checks the request and screens its prices. It fits nothing, and compiles nothing."""

    def __init__(self, request: CalibrationRequest) -> None:
        self._request, self._by_delta = request, delta_smiles(request)
        self._sources: list[tuple[int, float | None]] = [(index, None) for index in range(len(request.quotes))]
        """For each quote by strike: the place in the request that it came from, and its delta if it had one."""
        if self._by_delta:
            self._set_strikes([smile.marks(smile.butterflies) for smile in self._by_delta])
        brokers = request.conventions and request.conventions.butterfly == "market"
        self._strangles = Strangles(self._by_delta) if brokers and any(q.wings for q in request.delta_quotes) else None
        self._chain = Chain(self._request)
        searched = "heston" if request.model == "stochastic_local_volatility" else request.model
        self._parametric = next((model for model in MODELS if model.fit_ranges and type_of(model) == searched), None)
        self._american = False
        if self._parametric:
            self._chain.require(len(self._parametric.fit_ranges))

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[CalibrationResult]]:
        """It has no use for a seed or an anchor."""
        if self._strangles:
            yield from self._meet_strangles(self._strangles)
        yield from self._take_out_premiums()
        smiles, quoted = yield from self._smiles()
        market = self._market()
        model: dict[str, Any] = {"type": self._request.model}
        parameters = (yield from self._parameters(self._parametric, smiles)) if self._parametric else {}
        if self._request.wants_surface:
            fitted = yield from self._surface(smiles, market)
            if parameters:
                model |= {"initial_variance": parameters.pop("volatility") ** 2, **parameters, "mixing": 1.0}
        else:
            fitted = yield from self._volatilities_under(parameters, smiles)
            market["assets"][0]["volatility"] = parameters.pop("volatility")
            model |= parameters
        if not np.isfinite(fitted).all():
            raise PricingError("The fit found no finite volatility for some quotes.")
        self._warn_of_misses(smiles, fitted)
        fit = self._fit(joined(smiles, "places"), quoted, fitted)
        return Finished(CalibrationResult(market=market, model=model, fit=fit, warnings=self._warnings))

    @property
    def _warnings(self) -> list[Notice]:
        return self._chain.clock.warnings

    def _set_strikes(self, marks: list[list[Mark]]) -> None:
        """Give the request these marks of its smiles by delta as its `quotes`."""
        placed = [(index, mark) for index, smile in enumerate(marks) for mark in smile]
        quotes = [self._by_delta[index].by_strike(mark) for index, mark in placed]
        self._request = self._request.model_copy(update={"quotes": quotes})
        self._sources = [(index, mark.delta) for index, mark in placed]

    def _meet_strangles(self, strangles: Strangles) -> Program[None]:
        (found,) = yield from rows_of([strangles.solve])
        butterflies, misses = found.reshape(2, -1)
        self._set_strikes(strangles.marks(butterflies))
        self._chain = Chain(self._request)
        self._warnings.extend(strangles.warnings(misses))

    def _take_out_premiums(self) -> Program[None]:
        stated = self._request.exercise
        if stated != "european" and (premiums := (yield from early_premiums(self._chain, stated == "american"))):
            self._chain, self._american = Chain(self._request, premiums), True

    def _smiles(self) -> Program[tuple[list[ExpiryQuotes], Grid]]:
        """Without their stray quotes; and every quote's volatility, as (mid or bid or ask, quote)."""
        chain, groups = self._chain, self._chain.by_expiry()
        quoted, smiles = np.full((3, chain.used.size), np.nan), []
        rows = yield from rows_of([partial(implied_volatilities, chain, places) for places in groups], _SMILES_A_SLICE)
        for places, row in zip(groups, rows, strict=True):
            quoted[:, places] = mids, bids, asks = row.reshape(3, -1)
            tolerances = np.maximum((asks - bids) / 2, BASIS_POINT)
            smile = ExpiryQuotes(places, chain.years[places[0]], chain.moneyness[places], mids, tolerances)
            chain.drop(places[smile.remote & chain.priced[places]], "It is over 10 deviations from the money.")
            reason = "Its strike is under a tenth of the forward, so it prices a chance of ruin and no volatility."
            chain.drop(places[smile.on_ruin & chain.priced[places]], reason)
            smiles.append(smile.only(chain.used[places]))
        rows = yield from rows_of([smile.strays for smile in smiles], _SMILES_A_SLICE)
        for smile, strays in zip(smiles, rows, strict=True):
            stale = (strays > 0) & chain.priced[smile.places]  # a volatility is someone's mark, and is not stale
            chain.drop(smile.places[stale], "It is far from the smile of its neighbours, and probably stale.")
        return [smile.only(chain.used[smile.places]) for smile in smiles], quoted

    def _parameters(self, model: type[Model], smiles: list[ExpiryQuotes]) -> Program[dict[str, float]]:
        best = yield from Search(model, smiles).best()
        parameters = dict(zip(model.fit_ranges, best.tolist(), strict=True))
        if held := [name for name, value in parameters.items() if np.isclose(value, model.fit_ranges[name]).any()]:
            message = f"The best fit has {' and '.join(held)} at a bound of the search: the quotes do not settle it."
            self._warnings.append(Notice(code="parameter_at_bound", message=message))
        return parameters

    def _volatilities_under(self, parameters: dict[str, float], smiles: list[ExpiryQuotes]) -> Program[Row]:
        model, best = self._parametric, np.array(list(parameters.values()))
        assert model is not None

        def fitted(smile: ExpiryQuotes) -> Row:
            return model_volatilities(model, best[None], [smile])[0]

        rows = yield from rows_of([partial(fitted, smile) for smile in smiles], _SMILES_A_SLICE)
        return np.concatenate(rows)

    def _surface(self, smiles: list[ExpiryQuotes], market: dict[str, Any]) -> Program[Row]:
        """Put a surface in `market`, and return the volatilities that a quote will find on it.

        A few volatilities are a surface already. Other nodes are moved, by their tolerances, to be free of arbitrage.
        """
        chain, terms = self._chain, self._request.market
        nodes = smiles if self._by_delta else (yield from compact(smiles))
        at, everywhere = joined(nodes, "places"), joined(smiles, "places")
        surface: dict[str, Any] = {
            "spot": market["assets"][0]["spot"],
            "as_of": written(terms.as_of or 0.0),
        }
        market["assets"][0]["volatility"] = surface

        def mark(volatilities: Row) -> Surface:
            surface["quotes"] = [
                {"expiry": written(quote.expiry), "strike": quote.strike, "volatility": volatility}
                for index, volatility in zip(
                    at, volatilities.clip(*VOLATILITIES).round(_DECIMALS).tolist(), strict=True
                )
                for quote in [self._request.quotes[index]]
            ]
            return resolve_market(validate(MarketTerms, market), Clock.of(terms)).surfaces[0]

        def fit(marked: Surface, places: Indices, tolerances: Row | None = None) -> Row:
            marks, tolerances = marked.marks, None if tolerances is None else tolerances[marked.places]
            slices = fit_slices(marks.years, marks.moneyness, marks.volatilities, tolerances)
            return volatilities_on(slices, chain, places)

        marked = mark(joined(nodes, "volatilities"))
        if at.size < everywhere.size or chain.priced[at].any():
            (sound,) = yield from rows_of([partial(fit, marked, at, joined(nodes, "tolerances"))])
            marked = mark(sound)
        (fitted,) = yield from rows_of([partial(fit, marked, everywhere)])
        return fitted

    def _warn_of_misses(self, smiles: list[ExpiryQuotes], fitted: Row) -> None:
        misses = np.abs(fitted - joined(smiles, "volatilities")) - joined(smiles, "tolerances")
        surface = self._request.wants_surface
        notable = _NOTABLE_BY_DELTA if self._by_delta and surface else _NOTABLE_MISS
        if count := int((misses > notable).sum()):
            worst = self._request.quotes[index := joined(smiles, "places")[misses.argmax()]]
            source = f"{'delta_quotes' if self._by_delta else 'quotes'}[{self._sources[index][0]}]"
            what = "A smooth surface that is free of arbitrage" if surface else f"The best {self._request.model}"
            message = (
                f"{what} misses {count:,} of the {misses.size:,} quotes by over {notable:g} in volatility, "
                f"beyond any spread. The worst, by {misses.max():.3f}, is {source}: "
                f"strike {worst.strike:g}, expiry {written(worst.expiry)}."
            )
            self._warnings.append(Notice(code="quotes_missed", message=message))

    def _market(self) -> dict[str, Any]:
        """The request's, with the spot and the yields that give the forwards that were used."""
        chain, market = self._chain, self._request.market.model_dump(mode="json", exclude_defaults=True)
        asset, pillars = market["assets"][0], chain.market.yields[0].pillars if chain.carry.implied else np.empty(0)
        asset["spot"] = float(chain.market.spots[0])
        asset.pop("forwards", None)
        if currency := asset.pop("currency", None):
            market["currency"] = currency
        if not self._request.wants_surface and chain.market.dividends:
            del asset["dividends"]
            expiries, far = np.unique(chain.expiries[chain.used]), chain.clock.now + FAR_YEARS
            later = np.array([far, *chain.market.ex_times])
            pillars = np.union1d(expiries, later[later > expiries[-1] + _DAY])[-MAX_PILLARS:]
            message = f"{self._request.model} has no formula with cash dividends, so the market has them as a yield."
            self._warnings.append(Notice(code="dividends_as_yield", message=message))
        if pillars.size:
            forwards = np.add(*chain.market.forwards(0, pillars))
            yields = np.log(asset["spot"] / forwards / chain.market.discounts(pillars)) / (pillars - chain.clock.now)
            asset["dividend_yield"] = [
                {"time": chain.clock.write(time), "value": value}
                for time, value in zip(pillars.tolist(), yields.tolist(), strict=True)
            ]
        return market

    def _fit(self, places: Indices, quoted: Grid, fitted: Row) -> CalibrationFit:
        mids, bids, asks = quoted[:, places]
        inside = ((bids <= fitted) & (fitted <= asks))[self._chain.two_way[places]]
        quotes = [
            FittedQuote(
                index=index,
                expiry=written(quote.expiry),
                strike=quote.strike,
                delta=delta,
                volatility=mid,
                fitted=found,
            )
            for at, mid, found in sorted(zip(places.tolist(), mids.tolist(), fitted.tolist(), strict=True))
            for quote, (index, delta) in [(self._request.quotes[at], self._sources[at])]
        ]
        reasons = sorted(self._chain.reasons.items())
        return CalibrationFit(
            exercise="american" if self._american else "european",
            rms_error=float(np.sqrt(np.mean((fitted - mids) ** 2))),
            max_error=float(np.abs(fitted - mids).max()),
            inside_spread=float(inside.mean()) if inside.size else None,
            quotes=quotes,
            dropped=[DroppedQuote(index=self._sources[at][0], reason=reason) for at, reason in reasons],
        )
