"""An engine, in a process of its own, whose folders of models and of products each hold one more file."""

from functools import cache
from pathlib import Path

import engine.models
import engine.products


@cache
def _pricer():
    for package in (engine.models, engine.products):
        package.__path__.append(str(Path(__file__).parent / package.__name__.removeprefix("engine.")))
    return engine.Pricer()


def quote(request):
    return _pricer().quote(request)
