"""Caches are bounded, and keep callers apart."""

import numpy as np

from requote.engine.market.surface import Marks, fitted
from requote.engine.numerics.caches import cached_by_size, on_behalf_of


def tables():
    """Ten of its values fit, and eleven don't."""
    return cached_by_size(megabytes=1)(lambda number: {"table": np.zeros((2, 6400))[0]})


def misses(cache, numbers, caller=""):
    before = cache.misses
    with on_behalf_of(caller):
        for number in numbers:
            cache(number)
    return cache.misses - before


def test_caller_never_finds_what_another_has_cached():
    cache = tables()
    assert [misses(cache, [1], caller) for caller in ("a", "a", "b", "b")] == [1, 0, 1, 0]


def test_flood_stays_within_the_bytes_and_evicts_nothing_of_a_smaller_caller():
    cache = tables()
    misses(cache, range(4), "small")
    misses(cache, range(100), "large")
    assert 10 * 102_400 < cache.weight <= 2**20
    assert misses(cache, range(4), "small") == 0


def test_round_that_is_a_little_too_large_still_finds_most_values():
    assert misses(tables(), list(range(11)) * 100) < 550  # Evicting the oldest would miss all 1,100.


def test_fits_of_a_books_two_thousand_surfaces_are_all_kept():
    years, deviations = (each.ravel() for each in np.meshgrid(np.arange(1, 13) / 4, np.linspace(-2, 2, 20)))
    before = fitted.weight
    fitted(Marks(b"weighed", years, 0.2 * deviations * np.sqrt(years), 0.2 - deviations / 100))
    assert 0 < 2000 * (fitted.weight - before) < fitted._capacity
