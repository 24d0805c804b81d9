"""Fills the cache of kernels before the test processes start, and would each compile them all.

Two processes work through the warm-up from its two ends. Where they meet, each loads what the other has compiled.
"""

from concurrent.futures import ProcessPoolExecutor

from engine.jobs import parse, start
from engine.jobs.warmup import _requests
from engine.numerics.rounds import drive


def price_all(requests):
    for kind, data in requests:
        drive(start(parse(kind, data), seed=0), max_seconds=float("inf"))


if __name__ == "__main__":
    requests = list(_requests())
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(price_all, [requests, requests[::-1]]))
