"""The embedded store, run alone; and what a store holds."""

from contextlib import contextmanager, suppress

import redis

from requote.service.supervising import embedded
from requote.worker.connection import pieces_key
from requote.worker.formats import read_anchors
from requote.worker.pieces import unpack
from requote.worker.settings import Settings
from tests.harness import Process, until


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
