"""Likelihood ratios: the payoff times the derivative of the log density of the path. Any payoff will do."""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.base import Redraw, Slopes
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.numerics.arrays import Grid
from requote.engine.spec.method import Greek


def obstacle(case: PricingCase, least_eigenvalue: float = 1e-6) -> str | None:
    """Why the path has no usable density, if it hasn't."""
    if not case.dynamics.gaussian:
        return "the density of a path is known only under black_scholes and merton"
    if case.contract.continuous:
        return "under continuous monitoring the payoff depends on the parameters directly"
    if not case.dynamics.gaussian.variances.all():
        return "a volatility is zero, so paths have no density"
    if np.linalg.eigvalsh(case.market.correlation)[0] < least_eigenvalue:
        return "the correlation matrix is singular, so paths have no density"
    return None


class LikelihoodRatio:
    """The payoff times the score of Gaussian steps."""

    name = "likelihood_ratio"
    checked = False

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        assert case.dynamics.gaussian
        self._greek, self._scale = greek, case.dynamics.gaussian.scale
        self._precision = np.linalg.inv(case.market.correlation)
        self._slopes = None if greek in ("delta", "gamma") else Slopes(case, greek)
        # Scores have a mean of zero, so taking off an ordinary payoff costs nothing, and saves variance.
        self._ordinary = case.central.payoffs[0]
        self.cost = 10 + (4.0 * self._scale.size if self._slopes else 4.0 * case.market.assets)

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        market, slopes = block.case.market, self._slopes
        normals = block.shocks.normals[: None if slopes else 1, : market.assets]
        pulls = normals if market.mixing is None else self._precision @ normals
        excess = block.payoffs - self._ordinary
        if slopes is None:
            first = self._scale[0][:, None]
            score = pulls[0] / first
            if self._greek == "gamma":
                score = (score**2 - score - self._precision.diagonal()[:, None] / first**2) / market.spots[:, None]
            return block.weighted(excess * score / market.spots[:, None])
        scores = np.einsum("sa,sap->ap", slopes.drift / self._scale, pulls)
        scores += np.einsum("sa,sap->ap", slopes.scale / self._scale, pulls * normals - 1)
        if self._greek == "vega":
            return block.weighted(excess * scores)
        rows = (excess * scores.sum(0) + slopes.discounting @ block.present_values)[None]
        return block.weighted(rows + jump_decay(block) if self._greek == "theta" else rows)
