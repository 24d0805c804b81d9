"""A valid book that time ran out on before it had been read, as the largest markets take seconds."""

from typing import Any

from requote.engine.books.request import BookRequest
from requote.engine.spec.base import validate
from requote.engine.spec.books import BookResult, PositionResult, ScenarioResult, ValueAtRisk
from requote.engine.spec.method import Accuracy, Method
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Notice


class UnreadBook:
    """The little that can be told from its JSON at once."""

    def __init__(self, data: dict[str, Any]) -> None:
        accuracy, method = validate(Accuracy, data.get("accuracy", {})), validate(Method, data.get("method", {}))
        self._data, self._seed = data, method.seed
        outline: dict[str, Any] = {"accuracy": accuracy, "positions": data["positions"]}
        self.max_seconds = BookRequest.model_construct(**outline).max_seconds

    def result(self, seed: int) -> BookResult:
        data, error = self._data, Problem.not_valued()
        message = "No position was valued: reading the request took all of max_seconds."
        return BookResult(
            total=None,
            greeks=None,
            positions=[
                PositionResult(id=each["id"], quantity=None, status="failed", result=None, error=error)
                for each in data["positions"]
            ],
            scenarios=[
                ScenarioResult(name=each.get("name"), pnl=None, error=error) for each in data.get("scenarios", ())
            ],
            value_at_risk=[
                ValueAtRisk(level=each, loss=None, expected_shortfall=None) for each in data.get("value_at_risk", ())
            ],
            seed=seed if self._seed is None else self._seed,
            converged=False,
            warnings=[Notice(code="positions_failed", message=message), Notice(code="not_converged", message=message)],
        )
