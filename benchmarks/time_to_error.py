"""Cold `auto` against QuantLib's best Monte Carlo settings: processor time to a true error.

QuantLib's Sobol engines give no error estimate, so for both the true error is the root mean square, over five strikes,
of the distance from a reference five times tighter than the target. QuantLib's samples double until it is there, with
and without antithetic pairs, and its time is interpolated between the last two sizes. The plot goes to docs/.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import quantlib_peer
from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, HESTON, VOLATILITIES, Json, dates, market, thesis, timed
from requote.engine.formulas.heston import transform_of

_STRIKES = (90, 95, 100, 105, 110)
_LONGEST = 2.0
"""Seconds for one of QuantLib's prices, beyond which its time is given as a lower bound."""
_CALL = {"option": "call", "expiry": 1}
_PLOT = Path(__file__).parent.parent / "docs" / "error-against-time.png"

Curve = list[tuple[float, float]]
"""(seconds, true error)."""


@dataclass(frozen=True)
class Case:
    name: str
    target: float
    request: Json
    peer: quantlib_peer.Peer

    def at(self, strike: float, std_error: float) -> Json:
        product = {**self.request["product"], "strike": strike}
        return {**self.request, "product": product, "accuracy": {"std_error": std_error}}


_KNOCK_OUT = {
    "type": "barrier",
    **_CALL,
    "barrier": 90,
    "direction": "down",
    "knock": "out",
    "monitoring": dates(1, 12),
}
_CASES = [
    Case("Asian, 18 fixings", 1e-4, thesis(ASIAN), quantlib_peer.asian),
    Case("Barrier, 12 dates", 2e-3, {"product": _KNOCK_OUT, "market": market([100], [0.2])}, quantlib_peer.barrier),
    Case(
        "European on 5 assets",
        2e-3,
        {"product": {"type": "european", **_CALL}, "market": market([100] * 5, correlation=0.3)},
        quantlib_peer.basket(VOLATILITIES[:5], 0.3),
    ),
    Case(
        "Heston Asian, 12 fixings",
        2e-3,
        {"product": {**ASIAN, "fixings": dates(1, 12)}, "market": market([100], [0.2]), "model": HESTON},
        quantlib_peer.heston_asian,
    ),
]


def _point(runs: list[tuple[float, float]], truths: list[float]) -> tuple[float, float]:
    seconds, prices = np.array(runs).T
    return float(seconds.mean()), float(np.sqrt(np.mean((prices - truths) ** 2)))


def _ours(case: Case, truths: list[float], std_error: float) -> tuple[float, float]:
    runs = []
    for seed, strike in itertools.product((0, 100, 200, 300), _STRIKES):
        transform_of.clear()  # or all but the first quote would be spared its Fourier integral
        runs.append(timed(case.at(strike, std_error), seed + strike))
    return _point([(seconds, finished.result.price) for seconds, finished in runs], truths * 4)


def _theirs(case: Case, truths: list[float], antithetic: bool) -> Iterator[tuple[float, float]]:
    for power in range(9, 24):
        runs = [quantlib_peer.timed_price(case.peer(strike, 2**power - 1, antithetic)) for strike in _STRIKES]
        seconds, error = _point(runs, truths)
        yield seconds, error
        if error <= case.target or seconds > _LONGEST / 2:
            return


def _seconds_to(curve: Curve, target: float) -> float:
    (seconds, errors) = np.log(curve[-2:]).T
    return float(np.exp(np.interp(-np.log(target), -errors, seconds))) if curve[-1][1] <= target else curve[-1][0]


def _plot(curves: dict[str, tuple[Curve, Curve]]) -> None:
    from matplotlib.figure import Figure as Picture

    picture = Picture(figsize=(11, 3), layout="constrained")
    for axes, (name, pair) in zip(
        picture.subplots(1, len(curves), sharex=True, sharey=True), curves.items(), strict=True
    ):
        for curve, label in zip(pair, ("Requote, cold auto", "QuantLib, best settings"), strict=True):
            axes.loglog(*np.array(curve).T, marker="o", markersize=3, label=label)
        axes.set(title=name, xlabel="processor seconds")
        axes.grid(alpha=0.3)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    picture.axes[0].set_ylabel("true error")
    picture.legend(*picture.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    picture.savefig(_PLOT, dpi=100)


def measure() -> list[Figure]:
    figures, curves = [], {}
    for case in _CASES:
        truths = [timed(case.at(strike, case.target / 5), seed=999)[1].result.price for strike in _STRIKES]
        ours = [_ours(case, truths, case.target * factor) for factor in (10, 3, 1)]
        tried = [list(_theirs(case, truths, antithetic)) for antithetic in (False, True)]
        best = min(tried, key=lambda curve: (curve[-1][1] > case.target, _seconds_to(curve, case.target)))
        theirs, (seconds, error) = _seconds_to(best, case.target), ours[-1]
        short = f", by when it had reached only {best[-1][1]:.1e}" if best[-1][1] > case.target else ""
        note = f"{seconds * 1e3:.1f} ms (true error {error:.1e}) against {theirs * 1e3:.0f} ms{short}"
        figures.append(Figure(f"{case.name}, to {case.target:g}", theirs / seconds, at_least=20, note=note))
        curves[case.name] = ours, best
    _plot(curves)
    return figures


if __name__ == "__main__":
    show(measure())
