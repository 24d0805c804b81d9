"""Whether re-quotes' errors are true: the root mean square of miss over error at the end of 300 walks of the market.

The truth is from `make validate`'s references.
"""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.report import Figure, show
from tests.validation.references import reference
from tests.validation.walks import WALKS, scores, walk, way_of


def measure(seeds: int = 300) -> list[Figure]:
    figures = []
    for name, (request, _, _) in WALKS.items():
        with ProcessPoolExecutor() as pool:
            expected, results = reference(request), list(pool.map(partial(walk, name), range(seeds)))
        note = ", ".join(f"{way} {count}" for way, count in Counter(map(way_of, results)).most_common())
        found = [scores(each, expected) for each in results]
        for figure in found[0]:
            misses = np.array([each[figure] for each in found])
            rms, worst = np.sqrt(np.mean(misses**2)), np.abs(misses).max()
            figures.append(Figure(f"{figure.title()}, after {name}", rms, "", 0.6, 1.2, f"worst {worst:.1f}; {note}"))
    return figures


if __name__ == "__main__":
    show(measure())
