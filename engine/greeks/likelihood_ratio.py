"""Likelihood ratios: the payoff times the derivative of the log density of the path. Any payoff will do."""

from collections.abc import Hashable

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.estimator import Estimator, Redraw, Traits, shared
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.greeks.payoffs import Payoff
from requote.engine.greeks.risks import KINDS
from requote.engine.models.mixing import SINGULAR
from requote.engine.numerics.arrays import Cube, Grid
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.stencils import difference_weights
from requote.engine.spec.method import Greek
from requote.engine.variance.common_factor import CommonFactor

HAS_SCORES = ("delta", "gamma", "vega", "rho", "theta")
_NUDGE = 1e-3
"""In deviations: the step of a central difference whose bias is under a millionth."""


def obstacle(case: PricingCase) -> str | None:
    """Why the path has no usable density, if it hasn't."""
    if not case.dynamics.gaussian:
        return "the density of a path is known only under black_scholes and merton"
    if case.contract.continuous:
        return "under continuous monitoring the payoff depends on the parameters directly"
    if not case.dynamics.gaussian.variances.all():
        return "a volatility is zero, so paths have no density"
    if np.linalg.eigvalsh(case.market.correlation)[0] < SINGULAR:
        return "the correlation matrix is singular, so paths have no density"
    return None


class LikelihoodRatio:
    """The payoff times the score of Gaussian steps."""

    name, checks, traits = "likelihood_ratio", (), Traits(spared=False, smooth=True, scored=True)

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        assert case.dynamics.gaussian
        self._greek, self._scale = greek, case.dynamics.gaussian.scale
        self._precision = _precision(case)
        self._slopes = None if greek in ("delta", "gamma") else _slopes(case, KINDS[greek][0])
        # Scores have a mean of zero, so taking off an ordinary payoff costs nothing, and saves variance.
        self._ordinary = case.central.payoffs[0]
        scores = self._scale.size if self._slopes else case.market.assets
        self.work: dict[Hashable, float] = {greek: 10 + 4.0 * scores}
        self.builds: dict[Hashable, float] = {}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        market, excess = block.case.market, block.payoffs - self._ordinary
        if self._slopes is None:
            score, spots = _spot_scores(block), market.spots[:, None]
            if self._greek == "gamma":
                score = (score**2 - score - _information(block.case)) / spots
            return block.weighted(excess * score / spots)[None]
        normals = block.shocks.normals[:, : market.assets]
        pulls = normals if market.mixing is None else self._precision @ normals
        drift, scale, discounting = self._slopes
        rows = np.einsum("sa,sap->ap", drift / self._scale, pulls)
        rows = excess * (rows + np.einsum("sa,sap->ap", scale / self._scale, pulls * normals - 1))
        if self._greek != "vega":
            rows = rows.sum(0, keepdims=True) + discounting @ block.present_values
        if self._greek == "theta" and block.case.dynamics.jumps:
            rows += jump_decay(block, Payoff(block.case))
        return block.weighted(rows)[None]


class ConditionedRatio:
    """Delta and gamma, with the common factor z integrated out of the score as well as of the payoff g.

    The score is R + a·z. If M(m) is g's mean when z has the mean m, then E[g·z] = M′ and E[g·(z² − 1)] = M″.
    """

    name, checks, traits = "conditioned", (), Traits(spared=False, smooth=True, conditioned=True)

    def __init__(self, conditioner: CommonFactor, greek: Greek) -> None:
        case, self._conditioner, self._greek = conditioner.case, conditioner, greek
        unit = np.zeros((case.times.size, case.factors, 1))
        unit[:, : case.market.assets, 0] = conditioner.direction
        self._along, self._ordinary = _spot_scores(case.on(unit)), conditioner.rows(case.trial)[0].mean()
        self.work: dict[Hashable, float] = {"means": 2 * conditioner.cost, greek: 10.0 * case.market.assets}
        self.builds: dict[Hashable, float] = {}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        means = shared(block, "means", lambda: [self._conditioner.with_mean(block, s * _NUDGE).sum(0) for s in (-1, 1)])
        (below, above), mean, along = means, self._conditioner.rows(block)[0], self._along
        excess, slope, spots = mean - self._ordinary, (above - below) / (2 * _NUDGE), block.case.market.spots[:, None]
        rest = _spot_scores(block) - along * self._conditioner.position(block)
        first = rest * excess + along * slope
        if self._greek == "delta":
            return block.weighted(first / spots)[None]
        second = (rest**2 + along**2 - _information(block.case)) * excess + 2 * rest * along * slope
        return block.weighted((second + along**2 * (above - 2 * mean + below) / _NUDGE**2 - first) / spots**2)[None]


class ScoredDeltas:
    """Gamma of a payoff that only kinks: its pathwise delta times the score."""

    name, checks, traits = "steered", (), Traits(swept=True)

    def __init__(self, case: PricingCase, deltas: Estimator) -> None:
        self._deltas, self.work, self.builds = deltas, deltas.work, deltas.builds
        self._ordinary = deltas.rows(case.trial, lambda _: case.trial).mean(2, keepdims=True)

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        deltas, ordinary = self._deltas.rows(block, redraw), block.weighted(self._ordinary)
        rows: Cube = (_spot_scores(block) * (deltas - ordinary) - deltas) / block.case.market.spots[:, None]
        return rows


def _spot_scores(block: PathBlock) -> Grid:
    """(asset, path): by each log spot, which only the first step's density depends on."""
    market, deviations = block.case.market, np.sqrt(block.case.dynamics.diffusion_variances[0, :, None])
    scores: Grid = _precision(block.case) @ block.shocks.normals[0, : market.assets] / deviations
    return scores


def _information(case: PricingCase) -> Grid:
    """(asset, 1): the variances of those."""
    variances: Grid = (_precision(case).diagonal() / case.dynamics.diffusion_variances[0])[:, None]
    return variances


def _precision(case: PricingCase) -> Grid:
    """There is one wherever there is no `obstacle`."""
    assert case.dynamics.mixer.precision is not None
    return case.dynamics.mixer.precision


def _slopes(case: PricingCase, kind: str) -> tuple[Grid, Grid, Grid]:
    """The derivatives of the steps' drifts and scales, and of the log discounts."""
    step = -1e-4 * case.dynamics.lengths[0] if kind == "time" else 1e-6
    cases = [case, *(case.bumped(**{kind: multiple * step}) for multiple in (1, 2))]
    offsets = [each.market.now - case.market.now for each in cases] if kind == "time" else [0, step, 2 * step]
    weights = difference_weights(np.array(offsets) / step, 1) / step
    steps = [each.dynamics.gaussian for each in cases if each.dynamics.gaussian]
    may_pause()
    drift = np.einsum("w,wsa->sa", weights, [each.drift - steps[0].drift for each in steps])
    may_pause()
    scale = np.einsum("w,wsa->sa", weights, [each.scale - steps[0].scale for each in steps])
    return drift, scale, weights @ np.array([each.discounts / case.discounts - 1 for each in cases])
