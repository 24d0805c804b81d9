"""Check the engine's prices, Greeks and error bars against independent references, on seeded random trades."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from operator import call

from tests.validation import report
from tests.validation.rough_trades import ROUGH_CELLS
from tests.validation.sweep import check, check_risks
from tests.validation.trades import CELLS as SMOOTH_CELLS

CELLS = SMOOTH_CELLS | ROUGH_CELLS


def arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.validation", description=__doc__)
    add = parser.add_argument
    add("cells", nargs="*", help="only the cells whose product/model contains one of these, as barrier/merton")
    add("--index", type=int, nargs="+", help="only these trades of each cell")
    add("--count", type=int, help="this many trades in each cell")
    add("--seed", type=int, default=0, help="of the trades and of the engine's draws")
    add("--processes", type=int, default=1)
    add("--max-seconds", type=float, help="for each quote")
    add("--ticks", action="store_true", help="reach each trade by a tick from a market nearby")
    add("--only", choices=("main", "risks"), help="the price and the five main Greeks, or the further Greeks")
    add("--show", action="store_true", help="print each request as JSON, with both answers")
    add("--by-cell", action="store_true", help="add a table of each product under each model")
    add("--worst", type=int, default=20, help="how many of the worst trades to list")
    add("--references-only", action="store_true", help="fill the cache, and do not run the engine")
    options = parser.parse_args()
    for part in options.cells:
        if not any(part in cell for cell in CELLS):
            parser.error(f"No cell contains {part!r}. The cells are: {', '.join(CELLS)}.")
    return options


def run(options):
    cells = [cell for cell in CELLS if any(part in cell for part in options.cells or [""])]
    trades = [(cell, index) for cell in cells for index in options.index or range(options.count or CELLS[cell])]
    accuracy = {"max_seconds": options.max_seconds} if options.max_seconds else None
    terms, checks = {"seed": options.seed, "accuracy": accuracy, "quote": not options.references_only}, []
    if options.only != "risks":
        checks += [partial(check, *trade, ticks=options.ticks, **terms) for trade in trades]
    if options.only != "main" and not options.ticks:
        checks += [partial(check_risks, cell, index, **terms) for cell, index in trades if cell in SMOOTH_CELLS]
    with ProcessPoolExecutor(options.processes) as pool:
        for done, outcome in enumerate(pool.map(call, checks), 1):
            if options.show:
                print(report.details(outcome), end="\n\n", flush=True)
            elif sys.stderr.isatty():
                print(f"{done} of {len(checks)}", end="\r", file=sys.stderr)
            yield outcome


def main():
    options = arguments()
    outcomes = list(run(options))
    references, engine = (sum(getattr(each, f"{who}_seconds") for each in outcomes) for who in ("reference", "engine"))
    print(f"{len(outcomes)} checks. Processor seconds: {references:.0f} for references, {engine:.0f} for the engine.\n")
    if options.references_only:
        return 0
    for part in report.parts(outcomes):
        print(report.table(report.rows(part)), end="\n\n")
        if options.by_cell:
            print(report.table(report.rows(part, cells=True)), end="\n\n")
        print(report.tails(part), end="\n\n")
        print(report.sharpness(part), end="\n\n")
    print(report.offenders(outcomes, options.worst), end="\n\n")
    faults = report.faults(outcomes)
    print(f"Failed, on {len(faults)} counts. The first:" if faults else "Passed.", *faults[:5], sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
