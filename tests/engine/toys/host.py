"""An engine, in a process of its own, whose folders of models and of products each hold one more file."""

from functools import cache
from pathlib import Path

import requote
from requote.engine import models, products


@cache
def _pricer():
    for package in (models, products):
        package.__path__.append(str(Path(__file__).parent / package.__name__.removeprefix("requote.engine.")))
    return requote.Pricer()


def quote(request):
    return _pricer().quote(request)


def book(request):
    return _pricer().book(request)


def refine():
    return _pricer().refine()
