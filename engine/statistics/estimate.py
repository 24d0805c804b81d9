"""An estimate and its error from a tally, with guards against an error that is too small."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.spec.errors import PricingError
from requote.engine.spec.results import Estimate
from requote.engine.statistics.regression import coefficients, cross_fit, remoteness
from requote.engine.statistics.tally import Moments, Output

_FEW = 30
"""With fewer samples of a kind than this, their share of the variance is a guess."""

_ENOUGH_EVENTS = 10
"""The variance is trusted when at least about this many samples make it up."""

_REACH = 1.5
"""How far the farthest points vary, in the size of the samples that carry the variance. It and its growth with the
volatility and the kurtosis were fitted on calls, to cut off the lowest variances and leave the usual ones alone."""

_MOST_FITTED = 4
"""More controls than this are joined into one, path by path, before they are fitted on the replicates."""


@dataclass(frozen=True)
class Fit:
    """An estimate, and all that is known of its error."""

    value: float
    own_variance: float
    """The part that more paths would reduce."""
    anchor_variance: float
    unaided_variance: float
    """What the same paths would give without the anchor."""
    beta: float
    correlation: float
    freedom: float
    """Degrees of freedom of the error."""
    moving_share: float
    """This share of the samples is off the plateaus."""
    kurtosis: float
    """Of the samples: about one over the share of them that carry the variance."""
    reliable: bool
    """False when a handful of samples carry the variance."""
    unseen_variance: float = 0.0
    """What `own_variance` would be if the samples showed none."""
    deviation: float = 0.0
    """Of one sample, without any control."""

    @property
    def variance(self) -> float:
        return self.own_variance + self.anchor_variance

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance)

    @property
    def estimate(self) -> Estimate:
        return Estimate(value=self.value, std_error=self.std_error)

    @property
    def interval(self) -> tuple[float, float]:
        return self.interval_for(self.std_error)

    def interval_for(self, std_error: float) -> tuple[float, float]:
        """For an error that may allow for more than the paths'."""
        return interval(self.value, std_error, self.freedom)


def interval(value: float, std_error: float, freedom: float) -> tuple[float, float]:
    """95%, by Student's t."""
    half = float(stdtrit(freedom, 0.975)) * std_error
    return value - half, value + half


class _Regression(NamedTuple):
    value: float
    variance: float
    beta: float
    freedom: float


def straddles(output: Output, moments: Moments) -> bool:
    """Whether there are enough samples on a plateau, and off it, to have seen the kink between.

    Conditioning takes samples off it by a hair long before that, so together they must have moved as one outlier would.
    """
    return min(moments.moving, moments.samples - moments.moving) >= _FEW and moments.products[0, 0] >= output.outlier**2


def is_reliable(moments: Moments) -> bool:
    return moments.moving >= _FEW and _events(moments) >= _ENOUGH_EVENTS


def _events(moments: Moments) -> float:
    """About how many samples carry the variance."""
    squares = float(moments.products[0, 0])
    return squares * squares / moments.fourth if moments.fourth else 1.0


def fit(output: Output, moments: Moments) -> Fit:
    if not math.isfinite(moments.products.sum()):
        raise PricingError("The simulation overflowed: the model's parameters are too extreme for this horizon.")
    anchored, prior = output.anchor_variance is not None, output.anchor_variance or 0.0
    # A coefficient fitted on a few paying paths is wild.
    known = list(range(1 + anchored, output.width)) if moments.moving >= _FEW else []
    own = known[: output.controls - output.anchor_controls]
    unaided = _best(moments, [[], own], None)
    best = _best(moments, [[], known], prior) if anchored else unaided

    squares, events = float(moments.products[0, 0]), _events(moments)
    # When few samples carry the variance, a low mean comes with a low variance, and their ratio is wider than normal.
    skew = 1 + 3 / max(events, 3.0)
    alone = max(skew * unaided.variance, 0.0 if own else _from_the_farthest(output, moments))
    correlation = 0.0
    if anchored and (product := squares * moments.products[1, 1]) > 0:
        correlation = min(max(float(moments.products[0, 1]) / math.sqrt(product), -1.0), 1.0)
    return Fit(
        value=best.value,
        own_variance=_allow_for_the_unseen(skew * best.variance if anchored else alone, output, moments, own),
        anchor_variance=best.beta**2 * prior,
        unaided_variance=_allow_for_the_unseen(alone, output, moments, own),
        beta=best.beta,
        correlation=correlation,
        freedom=best.freedom,
        moving_share=moments.moving / moments.samples,
        kurtosis=moments.samples / events,
        reliable=is_reliable(moments),
        unseen_variance=_allow_for_the_unseen(0.0, output, moments, []),
        deviation=math.sqrt(max(squares, 0.0) / moments.samples),
    )


def _best(moments: Moments, choices: list[list[int]], prior: float | None) -> _Regression:
    """The regression with the least variance, so that controls never make an estimate worse."""
    regress = _on_replicates if moments.counts.size > 1 else _on_samples
    room = (np.count_nonzero(moments.counts) if moments.counts.size > 1 else moments.samples) - 8
    lead = [0] if prior is None or room < 1 else [0, 1]
    fits = [
        regress(moments, lead, controls, prior or 0.0)
        for index, controls in enumerate(choices)
        if index == 0 or 0 < len(controls) <= room
    ]
    return min(fits, key=lambda fit: fit.variance + fit.beta**2 * (prior or 0.0))


def _floors(moments: Moments, rows: list[int]) -> Row:
    """The variance of a row's mean that is no more than rounding."""
    floors: Row = (1e-14 * moments.means[rows]) ** 2 + TINY
    return floors


def _by_sample(moments: Moments, rows: list[int], prior: float) -> tuple[Grid, Row, float]:
    """The covariance of the rows' means, the coefficients, and the variance that is left."""
    covariance = moments.products[rows][:, rows] / (moments.samples * max(moments.samples - 1, 1))
    beta = coefficients(np.ascontiguousarray(covariance), _floors(moments, rows), prior)
    beta[0] = -1.0
    return covariance, beta, max(float(beta @ covariance @ beta), 1e-15 * float(covariance[0, 0]))


def _on_samples(moments: Moments, lead: list[int], controls: list[int], prior: float) -> _Regression:
    """Ȳ − β·(X̄ − Pₐ), with β = Cov(X̄, Ȳ) / (Var(X̄) + vₐ) and `prior` as vₐ; any other controls are fitted with it."""
    rows, samples = lead + controls, moments.samples
    prior = prior if len(lead) > 1 else 0.0
    covariance, beta, variance = _by_sample(moments, rows, prior)
    fitted = int(np.count_nonzero(beta)) - 1
    if fitted:  # Lavenberg and Welch's cost of estimating the coefficients
        reach = remoteness(np.ascontiguousarray(covariance), moments.means[rows], _floors(moments, rows), prior)
        variance *= (samples - 1) / (samples - 1 - fitted)
        variance *= max((samples - 2) / (samples - 2 - fitted), 1 + reach / (samples - 1))
    anchor_beta = float(beta[1]) if len(lead) > 1 else 0.0
    y_bar, controls_bar = moments.means[0], moments.means[rows[1:]]
    return _Regression(float(y_bar - beta[1:] @ controls_bar), variance, anchor_beta, max(samples - 1 - fitted, 1))


def _on_replicates(moments: Moments, lead: list[int], controls: list[int], prior: float) -> _Regression:
    rows, prior = lead + controls, prior if len(lead) > 1 else 0.0
    used = moments.counts > 0
    counts = moments.counts[used]
    means, floors = moments.sums[used][:, rows] / counts[:, None], _floors(moments, rows)
    if len(controls) > _MOST_FITTED:
        joined = means[:, len(lead) :] @ _by_sample(moments, rows, 0.0)[1][len(lead) :]
        means, floors = np.column_stack([means[:, : len(lead)], joined]), np.append(floors[: len(lead)], TINY)
    value, variance, beta = cross_fit(np.ascontiguousarray(means), counts / moments.samples, floors, prior)
    freedom = max(counts.size - means.shape[1], 1)
    # Student's t has a variance of ν/(ν − 2); with that factor the error over its estimate has a variance of 1.
    return _Regression(value, variance * freedom / max(freedom - 2, 1), beta if len(lead) > 1 else 0.0, freedom)


def _from_the_farthest(output: Output, moments: Moments) -> float:
    """The least variance that the replicates' farthest points bring.

    In few dimensions those are all that varies. Their law is skewed, so a run that lacks the largest has a low mean and
    a low variance at once. The samples' own moments are steadier than the replicates', and show how long the tail is.
    """
    if output.growth is None or moments.counts.size == 1 or not moments.fourth:
        return 0.0
    excess_kurtosis = max(moments.samples / _events(moments) - 3, 0.0)
    reach = min(_REACH * (1 + output.growth**2), excess_kurtosis ** (1 / 3))
    return reach**2 * moments.fourth / float(moments.products[0, 0]) / moments.samples**2


def _allow_for_the_unseen(variance: float, output: Output, moments: Moments, controls: list[int]) -> float:
    """Add what a few paths of a kind that the sample may have missed would add."""
    samples, mean = moments.samples, float(moments.means[0])
    typical = (moments.products[0, 0] + samples * min((mean - plateau) ** 2 for plateau in output.plateaus)) / max(
        moments.moving, 1
    )
    size = 0.0
    if moments.moving < _FEW:
        size = max(typical, (output.scale * output.narrowed) ** 2)
    elif output.discontinuous or output.sparsity > 1:
        size = typical
    elif controls and samples - moments.moving < _FEW:
        # Deep in the money a control can explain every path seen, and none of those that end out of it.
        kink = 0.1 * float(moments.products[0, 0]) / samples
        size = kink if _by_sample(moments, [0, *controls], 0.0)[2] * samples**2 < 10 * kink else 0.0
    size = max(size, output.outlier**2) * output.sparsity**2
    missed = sum(chance * effect**2 * math.exp(-chance * samples / 4) for chance, effect in output.rare)
    variance = max(variance, missed / samples) + output.shared_noise * float(moments.products[0, 0]) / samples
    unit = float(size) / samples**2
    # Replicates each see the edge of a jump, so they seldom all miss it.
    expected = 0.5 if moments.counts.size > 1 and moments.moving >= _FEW else 1.0
    return max(variance + expected * unit, 3 * expected * unit, (output.precision * mean) ** 2)


def beyond_noise(value: float, std_error: float) -> float:
    """The size of a measured bias. Noise adds its variance to the square, so that is taken off."""
    return math.sqrt(max(value**2 - std_error**2, 0.0))
