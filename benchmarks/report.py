"""Measured figures, and how they are printed."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def show(figures: Iterable[Figure]) -> None:
    """As the rows of a Markdown table."""
    print("| Measure | Result | Target | Notes |\n|---|--:|---|---|")
    for figure in figures:
        bounds = [
            f"{sign} {bound:g}" for sign, bound in (("≥", figure.at_least), ("≤", figure.at_most)) if bound is not None
        ]
        target = ", ".join(bounds) + ("" if figure.met else " **missed**")
        value = f"{figure.value:,.0f}" if abs(figure.value) >= 1000 else f"{figure.value:.3g}"
        print(
            f"| {figure.name} | {value} {'×' if figure.unit == 'x' else figure.unit} | {target} | {figure.note} |",
            flush=True,
        )


def best_seconds(action: Callable[[], object], repeats: int = 3) -> float:
    """The least of a few timings, which is the one least disturbed by other processes."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        timings.append(time.perf_counter() - started)
    return min(timings)
