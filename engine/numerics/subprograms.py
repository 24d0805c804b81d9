"""Many programs run as one, whose slices are again short, and again the same in any process.

A slice starts several subprograms and runs each as far as it can afford, which for most is to its end. What is left of
a large one is its journal. Any process can rebuild it from that, and run one slice of its next round.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from requote.engine.numerics import rounds
from requote.engine.numerics.codec import Codec
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Count, Deadline, Outcome, Program, Round, Running

K = TypeVar("K", contravariant=True)
T = TypeVar("T")

_MOST_TOGETHER, _MOST_IN_A_ROUND = 24, 768
"""The subprograms that one slice may start; and those of one round, after which progress is told."""
_IN_FIRST_ROUND = 8
"""Each of these is alone in its slice. What they cost tells how many of the next may share one."""
_SHARED_NANOSECONDS = 5 * rounds.SLICE_NANOSECONDS
"""The modelled cost of the subprograms that share a slice, which a deadline may waste."""
_MANY, _SLICES_ALONE = 16, 48
"""While so many subprograms keep the workers busy, a slice itself runs up to so many slices of their larger rounds."""
_KEPT = 4
"""A process keeps so many unfinished subprograms, so as not to rebuild them for every slice."""


@dataclass(frozen=True)
class Subtask(Generic[T]):
    """How far a subprogram has got. A slice returns what it adds to that."""

    index: int
    journal: tuple[bytes, ...] = ()
    slices: int = 0
    """The size of the round that it stands at, or 0 if it has not begun."""
    parts: dict[int, bytes] = field(default_factory=dict)
    """The finished slices of that round, by their index."""
    answer: T | None = None
    cut_short: bool = False

    def plus(self, news: "Subtask[T]") -> "Subtask[T]":
        if news.parts:
            return replace(self, parts=self.parts | news.parts)
        return replace(news, journal=self.journal + news.journal)


class SubprogramFamily(Protocol[K, T]):
    """The subprograms of one kind. Each is named by a key, and returns an answer that is not None."""

    codec: Codec
    """That of `list[Subtask[T]]`."""
    errors: tuple[type[Exception], ...]
    """These end the subprogram that raises them, and no other."""

    def opened(self, keys: Sequence[K]) -> AbstractContextManager[Callable[[K], Program[T]]]:
        """What builds these programs. It spans one slice, so that all of them can share their calls to a store."""

    def failed(self, key: K, error: Any) -> T:
        """The answer of one that has raised one of `errors`."""

    def cost(self, answer: T) -> float:
        """The modelled nanoseconds that it took, or infinity if it should have had a slice to itself."""


class _Slice(NamedTuple, Generic[T]):
    tasks: list[Subtask[T]]
    budget: int = 0
    """Each task may run so many slices of rounds that could have been shared out."""
    part: int | None = None
    """If it is set, the one task runs only this slice of its round."""


class Subprograms(Generic[K, T]):
    """`weights` has the key of each subprogram, and what it counts for in the progress of the `stage`."""

    def __init__(self, family: SubprogramFamily[K, T], weights: Mapping[K, int], stage: str) -> None:
        self._family, self._keys, self._weights, self._stage = family, list(weights), weights, stage
        self._kept: dict[int, Running[T]] = {}
        self.unfinished = {key: Subtask[T](index) for index, key in enumerate(weights)}
        """Those that have not had a full run. One that was wound up is here as it stood before that."""

    def run(self, deadline: Deadline, needed: bool = False) -> Program[dict[K, T]]:
        """Run the unfinished subprograms, and return the answers that there was time for.

        At the deadline, those that have begun are wound up. If all are `needed`, so are the others, and from halfway.
        """
        waiting, answers, hurried, together = deque(self.unfinished.values()), dict[K, T](), False, 0
        most_together = min(math.ceil(len(waiting) * _MOST_TOGETHER / _MOST_IN_A_ROUND), _MOST_TOGETHER)
        total, self.unfinished = sum(self._weights[key] for key in self.unfinished), {}
        while waiting:
            early = needed and sum(not task.slices for task in waiting) > 1
            due = Deadline.OVERTIME if hurried else Deadline.HALFWAY if early else deadline
            slices = _next_slices(waiting, min(together, most_together), hurried)
            progress = Count(self._stage, sum(self._weights[key] for key in answers), total)
            run, codec = partial(self._run_slice, slices, hurried), self._family.codec
            outcome = yield Round(len(slices), run, _join, progress=progress, deadline=due, divisible=True, codec=codec)
            tasks = {task.index: task for each in slices for task in each.tasks}
            for news in (replies := outcome.values if outcome else []):
                tasks[news.index] = tasks[news.index].plus(news)
            for task in tasks.values():
                if task.answer is None:
                    waiting.append(task)
                    continue
                answers[self._keys[task.index]] = task.answer
                if not task.cut_short:
                    self.unfinished.pop(self._keys[task.index], None)
            together = math.ceil(_SHARED_NANOSECONDS * len(tasks) / sum(map(self._cost, tasks.values())))
            if len(replies) < sum(len(each.tasks) for each in slices):
                if hurried:
                    break
                self.unfinished = {self._keys[task.index]: task for task in waiting}
                waiting, hurried = deque(task for task in waiting if needed or task.slices), True
        return answers

    def _cost(self, task: Subtask[T]) -> float:
        cost = math.inf if task.answer is None else self._family.cost(task.answer)
        return cost if cost < math.inf else _SHARED_NANOSECONDS

    def _run_slice(self, slices: Sequence[_Slice[T]], hurried: bool, index: int) -> list[Subtask[T]]:
        own, replies = slices[index], list[Subtask[T]]()
        # A kept program is ahead of its journal if its last slice was dropped.
        found = ((task, self._kept.pop(task.index, None)) for task in own.tasks)
        kept = {task.index: each for task, each in found if each and each.position <= len(task.journal)}
        with self._family.opened([self._keys[task.index] for task in own.tasks if task.index not in kept]) as build:
            for task in own.tasks:
                may_pause()
                try:
                    running = kept.get(task.index) or Running(build(self._keys[task.index]))
                    for entry in task.journal[running.position :]:
                        running.send(Outcome(running.round.codec.read(entry), 0.0))
                    replies.append(self._advance(task, running, own, hurried))
                except self._family.errors as error:
                    replies.append(Subtask(task.index, answer=self._family.failed(self._keys[task.index], error)))
        return replies

    def _advance(self, task: Subtask[T], running: Running[T], own: _Slice[T], hurried: bool) -> Subtask[T]:
        """Run one part of its round; or else go on as far as the budget allows, and if `hurried` to its end."""
        if own.part is not None:
            self._keep(task, running)
            return Subtask(task.index, parts={own.part: running.round.codec.write(running.round.run(own.part))})
        budget, journal, cut_short = own.budget, list[tuple[Codec, Any]](), False
        while isinstance(work := running.now, Round):
            if running.position == len(task.journal) and 0 < task.slices == len(task.parts):
                values = work.merge([work.codec.read(task.parts[index]) for index in range(task.slices)])
            elif hurried and not work.essential:
                running.send(None)
                cut_short = True
                continue
            elif not hurried and work.slices > 1 and (budget := budget - work.slices) < 0:
                self._keep(task, running)
                return Subtask(task.index, tuple(codec.write(values) for codec, values in journal), work.slices)
            else:
                values = work.whole()
            journal.append((work.codec, values))  # Most programs end in this slice, and never need it written.
            running.send(Outcome(values, 0.0))
        return Subtask(task.index, answer=work, cut_short=cut_short)

    def _keep(self, task: Subtask[T], running: Running[T]) -> None:
        self._kept[task.index] = running
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]


def _next_slices(waiting: deque[Subtask[T]], together: int, hurried: bool) -> list[_Slice[T]]:
    """Take a round's tasks from the queue. `together` is 0 while nothing is known of what they cost."""
    slices, taken = list[_Slice[T]](), 0
    budget = _SLICES_ALONE if len(waiting) >= _MANY else 0
    while waiting and len(slices) < rounds.MAX_SLICES and taken < (_MOST_IN_A_ROUND if together else _IN_FIRST_ROUND):
        tasks = [task := waiting.popleft()]
        while waiting and not waiting[0].slices and not task.slices and len(tasks) < together:
            tasks.append(waiting.popleft())
        taken += len(tasks)
        missing = [index for index in range(task.slices) if index not in task.parts]
        if missing and (task.parts or task.slices > budget) and not hurried:
            slices += [_Slice(tasks, part=index) for index in missing]
        else:
            slices.append(_Slice(tasks, budget // len(tasks)))
    return slices


def _join(parts: Sequence[list[Subtask[T]]]) -> list[Subtask[T]]:
    return list(chain.from_iterable(parts))
