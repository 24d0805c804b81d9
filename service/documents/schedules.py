"""From a schedule's bytes to its times."""

from datetime import date

from requote.engine.spec.base import validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.times import Clock, ScheduleRequest, written
from requote.service.documents import decoding
from requote.service.documents.schemas import ScheduleTimes

_NAME = "schedule"


def expand(body: bytes) -> ScheduleTimes:
    """The times that a trade with this schedule would have."""
    steps = validate(ScheduleRequest, decoding.decode(body))
    if isinstance(steps.start, date) != isinstance(steps.end, date):
        raise invalid("end", "One of start and end is a date, and the other a number. Send dates or numbers, not both.")
    clock = Clock(steps.start, steps.close)
    try:
        years = clock.schedule(steps, _NAME).tolist()
    except InvalidRequest as refusal:
        errors = (FieldError(each.field.removeprefix(_NAME).lstrip("."), each.message) for each in refusal.errors)
        raise InvalidRequest(errors) from None
    warnings = list(clock.warnings)
    times = map(written, clock.dates(steps, _NAME)) if steps.every else map(clock.write, years)
    return ScheduleTimes(times=list(times), warnings=warnings)
