"""Monte Carlo pricing of exotic options. `Client` and `AsyncClient` call a service, and `Pricer` needs none.

This folder is installed as the package `requote`, with `engine`, `worker` and `service` inside it (see setup.py).
Each name is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from requote.engine import InvalidRequest, Pricer, PricingError
    from requote.engine.spec.batches import BatchResult
    from requote.engine.spec.books import BookResult, Valuation
    from requote.engine.spec.fits import CalibrationResult
    from requote.engine.spec.results import ComparisonResult, Estimate, HedgeResult, QuoteResult
    from requote.service.client import AsyncClient, Client, ServiceError
    from requote.service.documents.schemas import Job

__all__ = [
    "AsyncClient",
    "BatchResult",
    "BookResult",
    "CalibrationResult",
    "Client",
    "ComparisonResult",
    "Estimate",
    "HedgeResult",
    "InvalidRequest",
    "Job",
    "Pricer",
    "PricingError",
    "QuoteResult",
    "ServiceError",
    "Valuation",
]

_HOMES = {
    "engine": ["InvalidRequest", "Pricer", "PricingError"],
    "engine.spec.batches": ["BatchResult"],
    "engine.spec.books": ["BookResult", "Valuation"],
    "engine.spec.fits": ["CalibrationResult"],
    "engine.spec.results": ["ComparisonResult", "Estimate", "HedgeResult", "QuoteResult"],
    "service.client": ["AsyncClient", "Client", "ServiceError"],
    "service.documents.schemas": ["Job"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("requote")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"requote.{module}"), name)
    raise AttributeError(f"module 'requote' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
