"""Whether re-quotes' errors are true: the root mean square of miss over error at the end of 300 walks of ticks.

The truth is from `make validate`'s references. Half the walks are one tick from a cold quote, and half are ten ticks
with refinement; the long one always has it.
"""

from collections import Counter

import numpy as np

from benchmarks.report import Figure, show
from tests.validation.references import reference
from tests.validation.walks import WALKS, scores, walk


def measure(seeds: int = 300) -> list[Figure]:
    figures = []
    for name, (request, _, _) in WALKS.items():
        expected, results = reference(request), [walk(name, seed) for seed in range(seeds)]
        ways = Counter(each.anchor.used_as if each.anchor else "cold" for each in results)
        note, found = (
            ", ".join(f"{way} {count}" for way, count in ways.most_common()),
            [scores(each, expected) for each in results],
        )
        for figure in found[0]:
            misses = np.array([each[figure] for each in found])
            rms, worst = np.sqrt(np.mean(misses**2)), np.abs(misses).max()
            figures.append(Figure(f"{figure.title()}, {name}", rms, "", 0.6, 1.2, f"worst {worst:.1f}; {note}"))
    return figures


if __name__ == "__main__":
    show(measure())
