"""What Greeks add to the price of the 10-asset Asian, at the same number of paths."""

from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, thesis, timed

_METHODS = {"crude": {}, "Sobol points": {"sampler": "sobol", "construction": "pca"}}


def _seconds(method: dict[str, str], greeks: list[str]) -> float:
    request = {**thesis(ASIAN, assets=10), "accuracy": {"paths": 2**17}, "method": {"preset": "crude", **method}}
    return min(timed({**request, "greeks": greeks})[0] for _ in range(5))


def measure() -> list[Figure]:
    figures = []
    for name, method in _METHODS.items():
        alone, first_order = _seconds(method, []), ["delta", "vega", "rho"]
        figures += [
            Figure(f"With 10 deltas, 10 vegas and rho, {name}", _seconds(method, first_order) / alone, at_most=3),
            Figure(f"With 10 gammas and theta too, {name}", _seconds(method, [*first_order, "gamma", "theta"]) / alone),
        ]
    return figures


if __name__ == "__main__":
    show(measure())
