"""Likelihood ratios: the payoff times the derivative of the log density of the path. Any payoff will do."""

import numpy as np

from engine.arrays import Grid
from engine.greeks.base import Redraw, Slopes, weighted
from engine.greeks.pathwise import jump_decay
from engine.models.black_scholes import Lognormal
from engine.spec.method import Greek
from engine.valuation import PathBlock
from engine.case import PricingCase


def obstacle(case: PricingCase, least_eigenvalue: float = 1e-6) -> str | None:
    """Why the path has no usable density, if it hasn't."""
    if not isinstance(case.dynamics, Lognormal):
        return "the density of a path is not known under stochastic volatility"
    if case.contract.continuous:
        return "under continuous monitoring the payoff depends on the parameters directly"
    if not case.dynamics.variances.all():
        return "a volatility is zero, so paths have no density"
    if np.linalg.eigvalsh(case.market.correlation)[0] < least_eigenvalue:
        return "the correlation matrix is singular, so paths have no density"
    return None


class LikelihoodRatio:
    name = "likelihood_ratio"
    checked = False

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        assert isinstance(case.dynamics, Lognormal)
        self._greek, self._scale = greek, case.dynamics.scale
        self._precision = np.linalg.inv(case.market.correlation)
        self._slopes = None if greek in ("delta", "gamma") else Slopes(case, greek)
        # Scores have a mean of zero, so taking off an ordinary payoff costs nothing, and saves variance.
        self._ordinary = case.central_payoff()
        self.cost = 10 + (4.0 * self._scale.size if self._slopes else 4.0 * case.market.assets)

    def rows(self, scenario: PathBlock, redraw: Redraw) -> Grid:
        market, slopes = scenario.case.market, self._slopes
        normals = scenario.shocks.normals[: None if slopes else 1, : market.assets]
        pulls = normals if market.mixing is None else self._precision @ normals
        excess = scenario.payoffs - self._ordinary
        if slopes is None:
            first = self._scale[0][:, None]
            score = pulls[0] / first
            if self._greek == "gamma":
                score = (score**2 - score - self._precision.diagonal()[:, None] / first**2) / market.spots[:, None]
            return weighted(scenario, excess * score / market.spots[:, None])
        scores = np.einsum("sa,sap->ap", slopes.drift / self._scale, pulls)
        scores += np.einsum("sa,sap->ap", slopes.scale / self._scale, pulls * normals - 1)
        if self._greek == "vega":
            return weighted(scenario, excess * scores)
        rows = (excess * scores.sum(0) + slopes.discounting * scenario.payoffs)[None]
        return weighted(scenario, rows + jump_decay(scenario) if self._greek == "theta" else rows)
