"""Requote's pricing engine: a request (and the trade's anchors) in, a result out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from requote.engine.jobs.pricer import Pricer
    from requote.engine.spec.errors import InvalidRequest, PricingError

__all__ = ["InvalidRequest", "Pricer", "PricingError"]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that light modules here don't bring in NumPy and SciPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".jobs.pricer" if name == "Pricer" else ".spec.errors", __name__), name)
