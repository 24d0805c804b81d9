"""New pinned answers against the recorded ones, in their standard errors.

A table is {name: [choices, value, error, value, error, …]}, as in answers.json.
"""

import math
from dataclasses import dataclass
from fnmatch import fnmatchcase

BOUND = 6.0
"""In standard errors of a difference. Each error is estimated, from as few as 32 replicates, so the ratio is about
Student's with 62 degrees of freedom. Chance takes one of 10,000 such figures past 5 in one recording of twenty, and
past 6 in one of a thousand."""


@dataclass(frozen=True)
class Change:
    name: str
    description: str
    errors: float | None = None
    """How far a figure moved. It is infinite if no error can account for the change, and None if none needs to."""

    @property
    def is_beyond_bound(self):
        return (self.errors or 0.0) > BOUND

    def __str__(self):
        return f"{self.name}: {self.description}"


def rounding(figure):
    return 1e-7 * abs(figure) + 1e-9


def changes(old, new):
    """The two runs are taken as independent. If they share draws they differ by less, so the bound is no stricter."""
    for name in old | new:
        if name not in old:
            yield Change(name, "is new")
        elif name not in new:
            yield Change(name, "is gone", math.inf)
        elif len(old[name]) != len(new[name]):
            yield Change(name, f"had {len(old[name]) // 2} figures, and has {len(new[name]) // 2}", math.inf)
        else:
            if old[name][0] != new[name][0]:
                yield Change(name, f"chose '{old[name][0]}', and chooses '{new[name][0]}'")
            yield from _moved_figures(name, old[name][1:], new[name][1:])


def _moved_figures(name, old, new):
    figures = zip(old[::2], old[1::2], new[::2], new[1::2], strict=True)
    for index, (before, old_error, after, new_error) in enumerate(figures):
        move = max(abs(after - before) - rounding(before), 0.0)
        if not move and abs(new_error - old_error) <= rounding(old_error):
            continue
        text = f"figure {index} was {before:.10g} ± {old_error:.3g}, and is {after:.10g} ± {new_error:.3g}"
        if not math.isfinite(after + new_error):
            yield Change(name, text, math.inf)
        elif old_error:
            errors = move / math.hypot(old_error, new_error)
            yield Change(name, f"{text} ({errors:.2f} errors)", errors)
        else:
            yield Change(name, f"exact {text}", math.inf if move else None)


def summary(found):
    moves = [each.errors for each in found if each.errors is not None and math.isfinite(each.errors)]
    if not moves:
        return "No estimate moved."
    rms = math.sqrt(sum(each**2 for each in moves) / len(moves))
    return f"{len(moves):,} estimates moved, by {rms:.2f} errors in root mean square and {max(moves):.2f} at worst."


def check(old, new, meant=()):
    """Print what moved. Exit if anything is beyond the bound, unless its name matches a shell pattern in `meant`."""
    found = list(changes(old, new))
    print(*found, summary(found), sep="\n")
    beyond = [each for each in found if each.is_beyond_bound]
    if refused := [each for each in beyond if not any(fnmatchcase(each.name, pattern) for pattern in meant)]:
        advice = f"Nothing was written. If these changes beyond {BOUND:g} errors are meant, name them with --meant:"
        raise SystemExit("\n".join([advice, *map(str, refused)]))
