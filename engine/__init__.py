"""Requote's pricing engine: a request (and the trade's anchors) in, a result out."""

from importlib import import_module
from os.path import exists
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from engine.jobs.pricer import Pricer
    from engine.spec.errors import InvalidRequest, PricingError

__all__ = ["InvalidRequest", "Pricer", "PricingError"]

# A user's folder of this name that has no __init__.py would be hidden by this package, so its files come first.
__path__[:0] = [folder for folder in extend_path(list[str](), __name__) if not exists(f"{folder}/__init__.py")]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that light modules here don't bring in NumPy and SciPy."""
    if name not in __all__:
        raise AttributeError(f"module 'engine' has no attribute {name!r}")
    return getattr(import_module(".jobs.pricer" if name == "Pricer" else ".spec.errors", __name__), name)
