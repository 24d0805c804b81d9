"""The embedded store, run alone; and what a store holds."""

from contextlib import contextmanager, suppress

import redis

from service.supervising import embedded
from tests.harness import Process, until
from worker.connection import pieces_key
from worker.formats import read_anchors
from worker.pieces import unpack
from worker.settings import Settings


@contextmanager
def store_in(folder):
    client = redis.Redis.from_url(embedded.store_url(folder))

    def answers():
        with suppress(redis.ConnectionError):
            return client.ping()

    with Process(embedded.command(Settings(data_dir=folder)), folder / "log"), client:
        until(answers)
        yield client


def anchors_in(store, key):
    (text,) = unpack([store.get(key)], lambda digests: store.hmget(pieces_key(key.split(":")[2]), digests)).texts
    return read_anchors(text)
