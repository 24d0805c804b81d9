"""The embedded store, run alone."""

from contextlib import contextmanager, suppress

import redis

from service.supervising import embedded
from tests.harness import Process, until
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
