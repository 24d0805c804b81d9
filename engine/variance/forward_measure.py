"""Andersen's change of drift for short rates (Boyle, Broadie and Glasserman, section 2.7).

Paths are drawn under the measure that has the bond to the payment date as its unit, where the discount factor times the
likelihood ratio is a constant. The ratio is that of the steps as they are simulated, so the mean is the same whichever
model's bond supplies the drift.
"""

from collections.abc import Callable

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.models.affine_bonds import end_weight, span
from requote.engine.models.short_rate import RandomRate
from requote.engine.numerics.arrays import Cube, Grid, Row
from requote.engine.sampling.pseudo import fill_pseudo
from requote.engine.sampling.splitmix import stream

_REACH = 10.0
"""The search for paths on which an option pays goes this many standard deviations each way."""


def forward_measure(case: PricingCase, dynamics: RandomRate) -> Callable[[Cube], tuple[Cube, Row]]:
    """Gives the changed draws, and their likelihood ratios. An option's are also shifted towards the money."""
    ahead = [dynamics.affine.exponents(years)[1] for years in (case.times[-1] - case.times).tolist()]
    slopes = np.array(ahead) + end_weight(dynamics.speed, dynamics.lengths)
    shift = np.zeros(slopes.size)
    if case.contract.bond and case.contract.bond.option:
        shift = _towards_the_money(case, dynamics, slopes)

    def apply(draws: Cube) -> tuple[Cube, Row]:
        changed: Grid = draws[:, 0] + shift[:, None]
        logs = shift @ shift / 2 - shift @ changed
        logs += dynamics.step(changed, slopes)[1][1]
        return changed[:, None], np.exp(logs)

    return apply


def _towards_the_money(case: PricingCase, dynamics: RandomRate, slopes: Row) -> Row:
    """The mean of the draws under the payoff's own weight, along the direction that moves the last rate most."""
    fading = np.exp(-dynamics.speed * (case.times[-1] - case.times))
    profile = fading * np.sqrt(span(2 * dynamics.speed, dynamics.lengths))
    profile /= np.linalg.norm(profile)
    draws = np.empty((profile.size, min(max(2**18 // profile.size, 16), 512)))
    fill_pseudo(stream("pilot"), 0, 0, draws.shape[1], np.arange(profile.size), draws)
    line = np.linspace(-_REACH, _REACH, draws.shape[1])
    draws += np.outer(profile, line - profile @ draws)
    logs = dynamics.step(draws, slopes)[1][1] - line**2 / 2
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(case.on(draws[:, None]).payoffs * np.exp(logs), posinf=0.0)
    shift: Row = profile * (masses @ line / masses.sum() if masses.any() else 0.0)
    return shift
