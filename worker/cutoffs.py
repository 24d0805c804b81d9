"""Where a job's time ran out. It is kept with the job, so that every turn and every replay stops at the same places."""

import json
from dataclasses import dataclass
from typing import NamedTuple, Self

from requote.engine.numerics.rounds import Deadline, Round


class _Cutoff(NamedTuple):
    position: int
    """The number of the round."""
    deadline: int
    finished: list[int]
    """Those of its slices that count all the same."""


@dataclass(frozen=True)
class Cutoffs:
    """At most one for each of the deadlines."""

    _all: tuple[_Cutoff, ...] = ()

    @classmethod
    def read(cls, stored: bytes | None) -> Self:
        """Formats 1 and 2 had one deadline, and stored the number of its round alone."""
        found = json.loads(stored or b"[]")
        return cls(tuple(map(_Cutoff._make, [(found, Deadline.LIMIT, [])] if isinstance(found, int) else found)))

    def written(self) -> str:
        return json.dumps(self._all) if self._all else ""

    def plus(self, position: int, work: Round, finished: list[int]) -> Self:
        return type(self)((*self._all, _Cutoff(position, work.deadline, finished if work.divisible else [])))

    def left_of(self, position: int, work: Round) -> Round | None:
        """As much of a round as counts; None for one that time ran out before."""
        passed = [each for each in self._all if each.position <= position and each.deadline >= work.deadline]
        if work.essential or not passed:
            return work
        # A later release may lay out its rounds otherwise.
        finished = [index for index in passed[0].finished if index < work.slices]
        return work.only(finished) if work.divisible and finished and passed[0].position == position else None


BEFORE_READING = Cutoffs((_Cutoff(-1, Deadline.OVERTIME, []),))
"""Those of a book that time ran out on before its program had begun."""
