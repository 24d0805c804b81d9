"""What Greeks add to the price of the 10-asset Asian, at the same number of paths."""

from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, thesis, timed


def _seconds(preset: str, greeks: list[str]) -> float:
    request = {**thesis(ASIAN, assets=10), "accuracy": {"paths": 2**17}, "method": {"preset": preset}, "greeks": greeks}
    return min(timed(request)[0] for _ in range(5))


def measure() -> list[Figure]:
    figures = []
    for preset in ("crude", "auto"):
        alone = _seconds(preset, [])
        first_order = _seconds(preset, ["delta", "vega", "rho"]) / alone
        figures.append(Figure(f"With 10 deltas, 10 vegas and rho, {preset}", first_order, at_most=3))
    everything = _seconds("auto", ["delta", "gamma", "vega", "rho", "theta"]) / alone
    return [*figures, Figure("With 10 gammas and theta too, auto", everything)]


if __name__ == "__main__":
    show(measure())
