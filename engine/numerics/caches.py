"""Caches of what is costly to derive from callers' data. Each is bounded, and keeps its callers apart.

A caller never gets a value that was computed for another, so the time that a job takes tells it nothing of what others
have priced. Where a cache is full, the caller that holds most of it gives way.
"""

import random
import sys
import threading
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import update_wrapper
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")

_CALLER = ContextVar("caller", default="")
_SIZED: list["Cache[Any]"] = []


@contextmanager
def on_behalf_of(caller: str) -> Iterator[None]:
    """Whatever this thread caches or finds cached meanwhile is that caller's."""
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)


class Cache(Generic[T]):
    """A function of hashable, positional arguments that keeps its values while their weights add up to `capacity`."""

    def __init__(self, function: Callable[..., T], capacity: int, weigh: Callable[[object], int]) -> None:
        update_wrapper(self, function, updated=())
        self._function, self._capacity, self._weigh = function, capacity, weigh
        self._entries = defaultdict[str, OrderedDict[Hashable, tuple[T, int]]](OrderedDict)
        self._weights = Counter[str]()
        self._lock, self._chance = threading.Lock(), random.Random(0)
        self.misses = 0

    def __call__(self, *arguments: Hashable) -> T:
        caller = _CALLER.get()
        with self._lock:
            entries = self._entries[caller]
            if found := entries.get(arguments):
                entries.move_to_end(arguments)
                return found[0]
            self.misses += 1
        # The lock is free meanwhile, because a pause in the function may run another job that uses this cache.
        value = self._function(*arguments)
        weight = self._weigh((arguments, value))
        with self._lock:
            while self.weight and self.weight + weight > self._capacity:
                self._evict()
            if arguments not in entries:
                entries[arguments] = value, weight
                self._weights[caller] += weight
        return value

    @property
    def weight(self) -> int:
        return sum(list(self._weights.values()))

    def clear(self) -> None:
        with self._lock:
            for entries in self._entries.values():
                entries.clear()
            self._weights.clear()

    def _evict(self) -> None:
        """Any one of the older half goes. Were it the oldest, a book that is a little too large would find nothing."""
        ((caller, _),) = self._weights.most_common(1)
        entries = self._entries[caller]
        place = self._chance.randrange((len(entries) + 1) // 2)
        self._weights[caller] -= entries.pop(next(islice(entries, place, None)))[1]


def cached_by_size(megabytes: int) -> Callable[[Callable[..., T]], Cache[T]]:
    """Keep so much of a function's arguments and values. Each is weighed once, so none may grow afterwards."""

    def decorate(function: Callable[..., T]) -> Cache[T]:
        _SIZED.append(cache := Cache(function, megabytes * 2**20, bytes_in))
        return cache

    return decorate


def cached_by_count(entries: int) -> Callable[[Callable[..., T]], Cache[T]]:
    """Keep so many of a function's values."""
    return lambda function: Cache(function, entries, lambda _: 1)


def cached_bytes() -> int:
    """What all the caches that are bounded by size now hold."""
    return sum(cache.weight for cache in _SIZED)


def bytes_in(value: object) -> int:
    """About the memory of a value made of arrays, containers and plain objects. Functions and classes are free."""
    total, seen, waiting = 0, set(), [value]
    while waiting:
        if id(each := waiting.pop()) in seen or hasattr(each, "__qualname__"):
            continue
        seen.add(id(each))
        total += sys.getsizeof(each)
        if isinstance(each, np.ndarray):
            waiting.append(each.base)
        elif isinstance(each, tuple | list | set | frozenset):
            waiting += each
        elif isinstance(each, dict):
            waiting += each.values()
        else:
            waiting.append(getattr(each, "__dict__", None))
    return total
