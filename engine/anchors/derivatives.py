"""From measured derivatives, and an anchor's own Greeks, to its proxy.

A derivative that was not measured is taken to be about as large as those of the next lower order that were. That holds
because each direction is counted in its scale, over which a price stops looking like a low polynomial.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from requote.engine.anchors.directions import CURVES, Direction
from requote.engine.anchors.proxy import OTHER_ORDERS, SPOT_ORDERS, Links, Observation, Place, Proxy, Terms
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.statistics.estimate import beyond_noise

PRICE = 0
"""The function whose derivatives the Greeks are. Any other has the number of its own figure."""
_GROWTH, _SECOND_LOWER = 1.2, 0.5
"""A derivative is taken to be so many times one of the next lower order; or, lest that happen to vanish, of this share
of the next but one."""
_LEAST_PULL, _ACROSS_ASSETS = 0.35, 0.5
"""The least of `Proxy.pulls`; and the share of its likely size that a derivative by two assets' directions has."""
_UNLIKE = 0.8
"""Beyond the first order in the rest only a volatility's derivatives are measured. However small those are, the others
have this share of the size that the lower order suggests: with it, Asians' errors held for rates and time."""
_HIDDEN, _SHOWN = 2.0, 3.0
"""In standard errors: how large a measured derivative may be if it doesn't show, and how large one is that does."""
_LEAST_OF_A_FIGURE, _LEAST_OF_A_GREEK = 0.1, 0.2
"""The least size of a figure's derivatives, as a share of the figure, or of the largest of its Greek."""
_AT_ODDS = 3.0
"""Standard errors by which a derivative and the anchor's Greek may differ, before all derivatives are doubted."""
_MARGIN = 1.5
"""With it, the misses of Europeans and digitals were within their errors for each kind of move alone."""
_ORDERS = (SPOT_ORDERS + 2, OTHER_ORDERS + 2)

Key = tuple[int, tuple[int, ...]]
"""A function, and in rising order the directions by which it is differentiated."""


@dataclass(frozen=True)
class Derivative:
    """One that was measured."""

    value: float
    loadings: Row
    """As in `Terms`."""
    doubt: float = 0.0
    next_orders: tuple[float, float] = (0.0, 0.0)
    """Its differences add these shares of two further derivatives by the spots, and of one by the rest."""

    @property
    def noise(self) -> float:
        return math.sqrt(self.loadings @ self.loadings)

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.doubt)


class Figure(NamedTuple):
    """One of an anchor's."""

    key: Key
    value: float
    errors: ErrorParts
    price_correlation: float = 0.0
    cold_ratio: float = 0.0
    largest: float = 0.0
    """That of the figures of its Greek, if it is no derivative along the directions."""


def proxy_of(
    measured: Mapping[Key, Derivative],
    figures: Sequence[Figure],
    directions: Sequence[Direction],
    scales: Row,
    signs: Row,
    exact: bool = False,
) -> Proxy:
    """The first figure is the price. If the derivatives are `exact`, what they leave out is all the error there is."""
    spots, units = signs.size, np.array([1 / scales[list(each.key[1])].prod() for each in figures])
    by_function = defaultdict[int, dict[tuple[int, ...], Derivative]](dict)
    for (function, by), derivative in measured.items():
        by_function[function][by] = derivative
    greeks = {
        each.key[1]: (each, unit) for each, unit in zip(figures[1:], units[1:], strict=True) if each.key[0] == PRICE
    }
    sizes, terms = dict[int, Grid](), dict[Key, Derivative]()
    for function in {each.key[0] for each in figures}:
        may_pause()
        own = by_function[function]
        sizes[function] = _sizes(own, spots, _least_size(figures[function]))
        sizes[function] = _largest_sizes(sizes[function]) if exact else sizes[function]
        strengths = _strengths(own if function == PRICE and not exact else {}, directions, sizes[function], spots)
        own = {by: _truncated(each, by, sizes[function], strengths, directions) for by, each in own.items()}
        if function == PRICE:
            own = _with_greeks(own, greeks)
        terms |= {(function, by): _shrunk(each, sizes[function][_order(by, spots)]) for by, each in own.items()}
    tables = {(function, frozenset[str]()): table for function, table in sizes.items()}
    by_figure = np.empty((len(figures), SPOT_ORDERS, OTHER_ORDERS))
    for own_sizes, ((function, by), *_) in zip(by_figure, figures, strict=True):
        # Theta may happen to vanish while its slopes don't, so it is sized by all the derivatives.
        kinds = frozenset(directions[each].kind for each in by if not exact) - {"spot", "time"}
        p, q = _order(by, spots)
        if (function, kinds) not in tables:  # A vega's derivatives are sized by those that involve a volatility.
            alike = {
                key: each
                for key, each in by_function[function].items()
                if key[-1] < spots or any(directions[at].kind in kinds for at in key)
            }
            tables[function, kinds] = _sizes(alike, spots, _least_size(figures[function]))
        own_sizes[:] = tables[function, kinds][p : p + SPOT_ORDERS, q : q + OTHER_ORDERS]
    pulls = _pulls(by_function[PRICE], figures, directions, sizes[PRICE], spots)
    pulls = np.ones_like(pulls) if exact else pulls
    links = _links(terms, [each.key for each in figures], by_figure, pulls, spots)
    first = Observation(
        Place(np.zeros(scales.size), 0.0),
        np.array([each.value for each in figures]),
        np.array([each.errors.noise for each in figures]),
    )
    return Proxy(
        scales=scales,
        signs=signs,
        units=units,
        terms=Terms(
            np.array([each.value for each in terms.values()]), np.array([each.loadings for each in terms.values()])
        ),
        links=links,
        sizes=by_figure,
        pulls=pulls,
        missing=_missing(links, len(figures), spots, scales.size - spots),
        observations=(first,),
        cold_ratios=np.array([each.cold_ratio for each in figures]),
    )


def _order(directions: Sequence[int], spots: int) -> tuple[int, int]:
    """In the spots, and in the rest."""
    in_spots = sum(direction < spots for direction in directions)
    return in_spots, len(directions) - in_spots


def _least_size(figure: Figure) -> tuple[float, float]:
    """Of any of a function's derivatives, and of a first one that was not measured."""
    if figure.key[0] == PRICE:
        return figure.errors.total, 0.0
    if figure.largest:
        return figure.errors.total, max(abs(figure.value), _LEAST_OF_A_GREEK * figure.largest)
    return figure.errors.total, _LEAST_OF_A_FIGURE * abs(figure.value)


def _sizes(measured: Mapping[tuple[int, ...], Derivative], spots: int, least: tuple[float, float]) -> Grid:
    """By the order in the spots and in the rest. Among measured ones, the larger count for more."""
    by_order, sizes = defaultdict[tuple[int, int], list[Derivative]](list), np.zeros(_ORDERS)
    for directions, derivative in measured.items():
        by_order[_order(directions, spots)].append(derivative)
    for p, q in list(product(*map(range, _ORDERS)))[1:]:
        if q > 1:
            lower = sizes[p, q - 1]
        else:
            lower = max(sizes[p - 1, q] * (p > 0), _SECOND_LOWER * sizes[p - 2, q] * (p > 1), sizes[p, 0] * (p == 1))
        sizes[p, q] = max(_GROWTH * lower, least[1] * (p + q == 1))
        if found := by_order[p, q]:
            squares = np.array([beyond_noise(each.value, _SHOWN * each.noise) for each in found]) ** 2
            hidden = _HIDDEN * float(np.median([each.noise for each in found]))
            shown = math.sqrt(squares @ squares / (squares.sum() + TINY))
            unshown = min(sizes[p, q], max(hidden, _UNLIKE * sizes[p, q] * (q > 1))) if p + q > 1 else hidden
            sizes[p, q] = max(shown, unshown, least[1] * (p + q == q == 1))
        sizes[p, q] = max(sizes[p, q], least[0])
    if least[1]:  # Few of such a function's slopes by the rest were measured.
        sizes[0, 1] = max(sizes[0, 1], _SECOND_LOWER * sizes[1, 0])
    return sizes


def _largest_sizes(sizes: Grid) -> Grid:
    """Each is the largest of its order in all the directions, with a margin."""
    orders = np.add.outer(*map(np.arange, sizes.shape))
    largest: Grid = _MARGIN * np.array([sizes[orders == order].max() for order in range(orders.max() + 1)])[orders]
    return largest


def _truncated(
    derivative: Derivative, by: Sequence[int], sizes: Grid, strengths: Grid, directions: Sequence[Direction]
) -> Derivative:
    """With a doubt for what its differences add."""
    (p, q), (in_spots, in_others) = _order(by, sum(each.kind == "spot" for each in directions)), derivative.next_orders
    share = _ACROSS_ASSETS if len({directions[each].asset for each in by} - {None}) > 1 else 1.0
    pulls = strengths[p, list(by[p:])]
    in_others *= pulls.prod() * pulls.max(initial=0.0)  # The next derivative has one of these directions once more.
    added = share * math.hypot(in_spots * sizes[p + 2, q], in_others * sizes[p, q + 1])
    return replace(derivative, doubt=math.hypot(derivative.doubt, added))


def _with_greeks(
    measured: Mapping[tuple[int, ...], Derivative], greeks: Mapping[tuple[int, ...], tuple[Figure, float]]
) -> dict[tuple[int, ...], Derivative]:
    """Pooled with those that the anchor has itself. If the two are at odds, all are doubted by as much."""
    pairs = {by: (measured[by], *greeks[by]) for by in greeks.keys() & measured.keys()}
    gaps = [
        beyond_noise(own.value - greek.value / unit, _AT_ODDS * math.hypot(own.error, greek.errors.total / unit))
        for own, greek, unit in pairs.values()
    ]
    share = min(math.hypot(*gaps) / (math.hypot(*(own.value for own, _, _ in pairs.values())) + TINY), 1.0)
    found = {by: replace(each, doubt=math.hypot(each.doubt, share * each.value)) for by, each in measured.items()}
    return found | {by: _pooled(found[by], greek, unit) for by, (_, greek, unit) in pairs.items()}


def _pooled(own: Derivative, greek: Figure, unit: float) -> Derivative:
    """The Greek's noise goes with that of the others as the measured derivative's does."""
    weight = own.error**2 / (own.error**2 + (greek.errors.total / unit) ** 2 + TINY)
    brought = weight * greek.errors.noise / unit
    shared = greek.price_correlation * brought
    loadings = own.loadings / (own.noise + TINY) * math.sqrt(((1 - weight) * own.noise) ** 2 + brought**2 - shared**2)
    loadings[0] = shared
    doubt = math.hypot((1 - weight) * own.doubt, weight * greek.errors.bias / unit, brought * (not own.noise))
    return Derivative(own.value + weight * (greek.value / unit - own.value), loadings, doubt)


def _shrunk(derivative: Derivative, size: float) -> Derivative:
    """One that is noisier than it is likely to be large is taken most of the way to zero."""
    size = max(size, beyond_noise(derivative.value, derivative.error))
    kept = size**2 / (size**2 + derivative.error**2 + TINY)
    doubt = math.hypot(kept * derivative.doubt, (1 - kept) * size)
    return Derivative(kept * derivative.value, kept * derivative.loadings, doubt)


def _strengths(
    measured: Mapping[tuple[int, ...], Derivative], directions: Sequence[Direction], sizes: Grid, spots: int
) -> Grid:
    """(order in the spots, direction): its missing derivatives are as small, among their kind, as its measured ones."""
    strengths, curves = np.ones((_ORDERS[0], len(directions))), [each.kind in CURVES for each in directions]
    for p, own in enumerate(strengths):  # An order at which a direction was not measured has its last strength.
        own[:], found = strengths[max(p - 1, 0)], defaultdict[int, float](lambda: _LEAST_PULL)
        for by, each in ((by, each) for by, each in measured.items() if _order(by, spots) == (p, 1)):
            found[by[-1]] = max(found[by[-1]], abs(each.value) / (sizes[p, 1] + TINY))
        own[list(found)] = list(found.values())
        if p:  # A curve's effects on the forward and on the discount may cancel for one shape, and not for another.
            own[curves] = own[curves].max()
    return strengths.clip(max=1.0)


def _pulls(
    price: Mapping[tuple[int, ...], Derivative],
    figures: Sequence[Figure],
    directions: Sequence[Direction],
    sizes: Grid,
    spots: int,
) -> Cube:
    """As in `Proxy`. One asset's direction moves another's Greeks by the root of cross gammas' share of gammas."""
    strengths = _strengths(price, directions, sizes, spots)
    crosses = [math.hypot(price[pair].value, price[pair].noise) for pair in combinations(range(spots), 2)]
    across = max(math.sqrt(max(crosses, default=0.0) / (sizes[2, 0] + TINY)), _LEAST_PULL)
    pulls = np.array([strengths[_order(figure.key[1], spots)[0] :][:SPOT_ORDERS] for figure in figures])
    for own, figure in zip(pulls, figures, strict=True):
        if assets := {directions[each].asset for each in figure.key[1]} - {None}:
            own[:, [each.asset not in (None, *assets) for each in directions]] *= min(across, 1.0)
    return pulls


def _links(terms: Mapping[Key, Derivative], figures: Sequence[Key], sizes: Cube, pulls: Cube, spots: int) -> Links:
    numbers, rows, excesses = {key: number for number, key in enumerate(figures)}, [], []
    for term, ((function, by), derivative) in enumerate(terms.items()):
        may_pause()
        for taken in sorted({each for count in range(len(by)) for each in combinations(by, count)}):
            if (figure := numbers.get((function, taken))) is not None:
                powers = Counter(by) - Counter(taken)
                left, divisor = list(powers.elements()), math.prod(map(math.factorial, powers.values()))
                order = _order(left, spots)
                likely = sizes[figure][order] * math.prod(pulls[figure, order[0], each] for each in left)
                rows.append([figure, term, *[*left, -1, -1][:3], divisor])
                excesses.append(derivative.doubt**2 - likely**2 * divisor / math.prod(map(math.factorial, order)))
    table = np.array(rows)
    return Links(table[:, 0], table[:, 1], table[:, 2:5], table[:, 5].astype(np.float64), np.array(excesses))


def _missing(links: Links, figures: int, spots: int, others: int) -> Grid:
    counts = np.zeros((figures, SPOT_ORDERS, OTHER_ORDERS))
    in_spots = ((links.directions >= 0) & (links.directions < spots)).sum(1)
    np.add.at(counts, (links.figures, in_spots, (links.directions >= spots).sum(1)), 1)
    missing: Grid = 1 - counts / np.outer(_monomials(spots, SPOT_ORDERS), _monomials(others, OTHER_ORDERS))
    return missing


def _monomials(directions: int, degrees: int) -> list[int]:
    """How many there are of each degree."""
    return [math.comb(directions + degree - 1, degree) for degree in range(degrees)]
