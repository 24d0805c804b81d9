"""Methods side by side on one trade."""

from collections.abc import Callable, Sequence

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.requests import ComparisonRequest, QuoteRequest
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.method import Accuracy, Method
from requote.engine.spec.results import ComparedResult, ComparisonResult, QuoteResult

_DEFAULT_PATHS = 65_536
_BASELINE_PATHS = 262_144
"""The most that crude is run for, as only its variance and its speed are needed."""
_MOST_TREES = 1024
"""For a random tree that the caller didn't ask for: each of its paths is a whole tree."""
_PRICE_ALONE: dict[str, object] = {"greeks": [], "buckets": None}


class Comparison:
    """Every method runs cold: it reads and writes no anchor."""

    def __init__(self, request: ComparisonRequest, prepare: Callable[[QuoteRequest], BaseQuote]) -> None:
        self._prepare, quote = prepare, request.quote
        if quote.solve:
            raise invalid("quote.solve", "A comparison prices the trade as it stands. Solve for the term in a quote.")
        accuracy = quote.accuracy
        if not (accuracy.std_error or accuracy.relative_error or accuracy.paths or accuracy.greeks):
            accuracy = accuracy.model_copy(update={"paths": _DEFAULT_PATHS})
        self._quote = quote.model_copy(update={"accuracy": accuracy})
        steps = quote.method.steps_per_year
        baseline = Accuracy(paths=min(accuracy.paths or _DEFAULT_PATHS, _BASELINE_PATHS))
        self._crude = self._variant(Method(preset="crude", steps_per_year=steps), accuracy=baseline, **_PRICE_ALONE)
        crude = self._check(self._crude, "quote.method")
        self._chooses_grid = crude.chooses_grid
        """Where steps have a bias, the methods share the grid that `auto` finds fine enough."""
        methods = request.methods
        if methods is None:
            methods = [Method(**fields, steps_per_year=steps) for fields in [{"preset": "crude"}, *crude.techniques()]]
        self._requests = [self._variant(method) for method in methods]
        if request.methods is None and (accuracy.paths or 0) > _MOST_TREES:
            trees = {"accuracy": accuracy.model_copy(update={"paths": _MOST_TREES})}
            for index, method in enumerate(methods):
                if method.early_exercise == "random_tree":
                    self._requests[index] = self._variant(method, **trees)
        for index, method in enumerate(request.methods or []):
            if method.resimulation in ("aligned", "mirrored"):
                raise invalid(
                    f"methods[{index}].resimulation", "A comparison uses no anchor. Leave it out, or send off."
                )
            self._check(self._requests[index], f"methods[{index}]")

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[ComparisonResult]]:
        baseline, requests = self._crude, self._requests
        if self._chooses_grid:
            steps = (
                yield from self._timed(self._variant(Method(closed_form=False), **_PRICE_ALONE), seed)
            ).method.steps_per_year
            baseline, *requests = (_on_grid(request, steps) for request in (baseline, *requests))
        crude = yield from self._timed(baseline, seed)
        results = []
        for request in requests:
            own_seed = seed if request.seed is None else request.seed
            result = crude if (request, own_seed) == (baseline, seed) else (yield from self._timed(request, own_seed))
            noise = _sampling_error(result)
            gain = (_sampling_error(crude) / noise) ** 2 if noise and result.paths else None
            variance_ratio = gain and gain * crude.paths / result.paths
            efficiency_ratio = gain and gain * crude.compute_seconds / result.compute_seconds
            results.append(
                ComparedResult(**dict(result), variance_ratio=variance_ratio, efficiency_ratio=efficiency_ratio)
            )
        return Finished(ComparisonResult(methods=results))

    def _variant(self, method: Method, **changes: object) -> QuoteRequest:
        return self._quote.model_copy(update={"method": method.model_copy(update={"resimulation": "off"}), **changes})

    def _check(self, request: QuoteRequest, name: str) -> BaseQuote:
        def within(field: str) -> str:
            return name + field.removeprefix("method") if field.startswith("method") else f"quote.{field}"

        try:
            return self._prepare(request)
        except InvalidRequest as error:
            raise InvalidRequest(FieldError(within(each.field), each.message) for each in error.errors) from None

    def _timed(self, request: QuoteRequest, seed: int) -> Program[QuoteResult]:
        program, seconds, outcome = self._prepare(request).program(seed), 0.0, None
        while True:
            try:
                outcome = yield program.send(outcome)
            except StopIteration as stop:
                result: QuoteResult = stop.value.result
                return result.model_copy(update={"compute_seconds": seconds})
            seconds += outcome.seconds if outcome else 0.0


def _on_grid(request: QuoteRequest, steps_per_year: int | None) -> QuoteRequest:
    method = request.method.model_copy(update={"steps_per_year": request.method.steps_per_year or steps_per_year})
    return request.model_copy(update={"method": method})


def _sampling_error(result: QuoteResult) -> float:
    """An early-exercise price's own error also allows for bias."""
    return result.bounds.lower.std_error if result.bounds else result.std_error
