"""The parts of a book's result, and the warnings of what it lacks."""

from collections.abc import Iterator, Mapping, Sequence

from requote.engine.books.explaining import Explained
from requote.engine.books.lines import Entry, Line
from requote.engine.books.notices import book_notices
from requote.engine.books.quoting import Priced
from requote.engine.books.request import BookRequest
from requote.engine.books.risk import Tail, is_too_high, rank
from requote.engine.books.stresses import Stresses
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import shown
from requote.engine.spec.books import PositionResult, ScenarioResult, ValueAtRisk
from requote.engine.spec.errors import PricingError
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Estimate, Notice

_NOT_VALUED = Problem.not_valued()
_NOTHING = Estimate(value=0.0, std_error=0.0)


def position_result(
    entry: Entry, ended: Mapping[Line, Priced | Problem], explained: Mapping[Line, Explained | Problem]
) -> PositionResult:
    may_pause()
    label, quantity, line = entry
    end = ended.get(line, _NOT_VALUED) if isinstance(line, Line) else line
    if isinstance(end, Problem):
        return PositionResult(id=label, quantity=quantity, status="failed", result=None, error=end)
    result = end.result.model_copy(update={"id": label})
    position = PositionResult(id=label, quantity=quantity, status="succeeded", result=result, error=None)
    if isinstance(line, Line) and isinstance(gain := explained.get(line), Explained):
        position.explanation, position.events = gain.of(quantity or 0.0), gain.events
    return position


def scenario_results(request: BookRequest, stresses: Stresses | None, timed_out: bool) -> list[ScenarioResult]:
    results, pnls = [], stresses.pnls.estimates() if stresses else []
    for index, scenario in enumerate(request.scenarios):
        may_pause()
        pnl, error = None, _NOT_VALUED if stresses or timed_out else None
        if stresses and index in stresses.failures:
            error = Problem.of(PricingError(stresses.failures[index]))
        elif stresses and index < stresses.valued:
            pnl, error = pnls[index], None
        results.append(ScenarioResult(name=scenario.name, pnl=pnl, error=error))
    return results


def tail_results(request: BookRequest, stresses: Stresses | None, entries: Sequence[Entry]) -> Iterator[ValueAtRisk]:
    count = len(request.scenarios)
    for level in request.value_at_risk:
        may_pause()
        if not stresses or stresses.failures or stresses.valued < count:
            yield ValueAtRisk(level=level, loss=None, expected_shortfall=None)
            continue
        tail = Tail(stresses.pnls, rank(level, count))
        (loss, shortfall), units = tail.estimates(), stresses.contributions(tail)
        parts = None if units is None else _by_position(units, entries)
        yield ValueAtRisk(level=level, loss=loss, expected_shortfall=shortfall, contributions=parts)


def _by_position(units: Mapping[Line, Estimate], entries: Sequence[Entry]) -> dict[str, Estimate]:
    """A text that is also another position's number is put in quotes."""
    numbers, parts = {str(each.id) for each in entries if isinstance(each.id, int)}, {}
    for label, quantity, line in entries:
        assert isinstance(line, Line) and quantity is not None
        unit, name = units.get(line, _NOTHING), f'"{label}"' if label in numbers else str(label)
        parts[name] = Estimate(value=quantity * unit.value + 0.0, std_error=abs(quantity) * unit.std_error)
    return parts


def missed_gains(request: BookRequest, stresses: Stresses | None) -> list[str]:
    """What of the scenarios has not reached its target, in words."""
    missed = bool(stresses and (stresses.hurried or not stresses.converged))
    return ["the value at risk" if request.value_at_risk else "some scenarios"] * missed


def position_notices(positions: Sequence[PositionResult], missed: Sequence[str]) -> Iterator[Notice]:
    late = [each.id for each in positions if each.error == _NOT_VALUED]
    failed = [each.id for each in positions if each.error not in (None, _NOT_VALUED)]
    return book_notices(failed, late, missed, "time ran out, or a bias stayed too large")


def scenario_notices(request: BookRequest, stresses: Stresses | None) -> Iterator[Notice]:
    if stresses and stresses.failures:
        message = f"{len(stresses.failures):,} of the scenarios have no pnl, from scenarios[{min(stresses.failures)}]."
        yield Notice(code="scenarios_failed", message=message)
    if stresses and (count := len(request.scenarios) - stresses.valued):
        message = f"{count:,} of the scenarios were not valued within max_seconds, from scenarios[{stresses.valued}]."
        yield Notice(code="scenarios_failed", message=message)


def level_notices(request: BookRequest) -> Iterator[Notice]:
    count = len(request.scenarios)
    for level in (each for each in request.value_at_risk if is_too_high(each, count)):
        message = (
            f"A level of {level:g} needs {1 / (1 - level):,.0f} scenarios, and there are {count:,}. "
            "Its loss is the worst of them, which is likely too low."
        )
        yield Notice(code="too_few_scenarios", message=message)


def unexplained_notice(lines: Sequence[Line], explained: Mapping[Line, Explained | Problem]) -> Notice:
    count, problem = sum(len(line.quantities) for line in lines), explained.get(lines[0], _NOT_VALUED)
    assert isinstance(problem, Problem)
    first = f"the first {shown(lines[0].data['id'])}: {problem.detail}"
    return Notice(
        code="unexplained", message=f"{count:,} of the positions have no explanation, so nor has the book; {first}"
    )
