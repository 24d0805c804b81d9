"""Estimates of Greeks, in the shape of a result."""

from collections.abc import Mapping, Sequence

from engine.greeks.base import PER_ASSET
from engine.results import Estimate, Greeks
from engine.spec.method import Greek


def report(values: Mapping[Greek, Sequence[Estimate]], estimators: Mapping[Greek, str]) -> Greeks:
    shaped = {greek: list(estimates) if greek in PER_ASSET else estimates[0] for greek, estimates in values.items()}
    return Greeks.model_validate({**shaped, "estimators": estimators})
