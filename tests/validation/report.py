"""The sweep's tables, and its verdict."""

import json
from collections import defaultdict

import numpy as np

from tests.validation.sweep import ALONE, BUCKETS, GAIN, GREEKS, REQUOTE, RISKS

COLUMNS = (ALONE, "price", *GREEKS, REQUOTE, GAIN, *RISKS, BUCKETS)
MOST_RMS, MOST_MISS = 1.2, 5.0
FEWEST_TRADES = 100
"""An entry with fewer is not judged by its RMS. With true error bars, 100 scores exceed 1.2 once in 380 times."""


def parts(outcomes):
    """The further Greeks, and the trades under rough surfaces, each have a table and a verdict of their own."""
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[bool(outcome.scenario), {*RISKS, BUCKETS}.isdisjoint(outcome.request["greeks"])].append(outcome)
    return list(groups.values())


def rows(outcomes, cells=False):
    """{title: outcomes}: each product, each model and all together; or each product under each model."""
    groups = defaultdict(list)
    for part in [slice(0, 2)] if cells else [slice(0, 1), slice(1, 2), slice(0, 0)]:
        for outcome in outcomes:
            groups["/".join(outcome.cell.split("/")[part]) or "all"].append(outcome)
    return groups


def figures(outcomes, column):
    return [figure for outcome in outcomes for figure in outcome.figures if figure.name.split(".")[0] == column]


def rms_and_worst(outcomes, column):
    scores = np.abs([figure.score for figure in figures(outcomes, column)] or [0.0])
    return np.sqrt(np.mean(scores**2)), scores.max()


def table(groups):
    columns = [column for column in COLUMNS if any(figures(group, column) for group in groups.values())]
    lines = [f"| RMS (worst) | Trades | {' | '.join(columns)} |", "|---|" + "--:|" * (1 + len(columns))]
    for title, group in groups.items():
        entries = (
            "{:.2f} ({:.1f})".format(*rms_and_worst(group, each)) if figures(group, each) else "" for each in columns
        )
        lines.append(f"| {title} | {len(group)} | {' | '.join(entries)} |")
    return "\n".join(lines)


def tails(outcomes):
    """True error bars leave 4.6% of the scores beyond 2, and 0.3% beyond 3."""
    lines = ["| Scores | Figures | Beyond 2 | Beyond 3 |", "|---|--:|--:|--:|"]
    for column in (column for column in COLUMNS if figures(outcomes, column)):
        scores = np.abs([figure.score for figure in figures(outcomes, column)])
        lines.append(f"| {column} | {scores.size} | {np.mean(scores > 2):.1%} | {np.mean(scores > 3):.1%} |")
    return "\n".join(lines)


def sharpness(outcomes):
    """How often the reference is tight enough for the score to be the engine's alone."""
    shares = {
        column: np.mean([figure.expected_error < figure.error / 3 for figure in found])
        for column in COLUMNS
        if (found := figures(outcomes, column))
    }
    listed = ", ".join(f"{column} {share:.0%}" for column, share in shares.items())
    return f"The reference's error is under a third of the engine's for: {listed}."


def describe(figure):
    found, expected = f"{figure.value:.7g} ± {figure.error:.2g}", f"{figure.expected:.7g} ± {figure.expected_error:.2g}"
    return f"{figure.name} {found} against {expected}, score {figure.score:+.1f}"


def offenders(outcomes, count):
    """The trades with the worst misses, each with its worst figure."""
    worst = [(max(each.figures, key=lambda figure: abs(figure.score)), each) for each in outcomes if each.figures]
    lines = []
    for figure, outcome in sorted(worst, key=lambda pair: -abs(pair[0].score))[:count]:
        others = [each.name for each in outcome.figures if each is not figure and abs(each.score) > MOST_MISS]
        notes = (f"; also {', '.join(others)}" if others else "") + "".join(f" [{code}]" for code in outcome.warnings)
        lines.append(f"- {outcome.cell} {outcome.index}: {describe(figure)}{notes}")
    return "\n".join(lines)


def details(outcome):
    lines = [f"{outcome.cell} {outcome.index}: {outcome.failure or outcome.warnings}", json.dumps(outcome.request)]
    lines += [f"scenario: {json.dumps(outcome.scenario)}"] if outcome.scenario else []
    return "\n".join([*lines, *(f"  {describe(figure)}" for figure in outcome.figures)])


def faults(outcomes):
    """Each reason why the sweep fails. A score that is not a number is one."""
    found = [f"{each.cell} {each.index} was not priced: {each.failure}" for each in outcomes if each.failure]
    for outcome in outcomes:
        missed = [figure for figure in outcome.figures if not abs(figure.score) <= MOST_MISS]
        found += [f"{outcome.cell} {outcome.index}: {describe(figure)}" for figure in missed]
    for title, group in (row for part in parts(outcomes) for row in rows(part).items()):
        for column in COLUMNS:
            rms, _ = rms_and_worst(group, column)
            if sum(bool(figures([each], column)) for each in group) >= FEWEST_TRADES and rms > MOST_RMS:
                found.append(f"{title}: the RMS score of {column} is {rms:.2f}")
    return found
