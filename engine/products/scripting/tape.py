"""A payoff as a flat list of instructions on rows of paths."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.numerics.arrays import Indices, Row
from engine.products.scripting import graph as g
from engine.products.scripting.graph import Check, Node, Value, behind

CONSTANT, PAY, CHECK = range(g.SPOT + 1, g.SPOT + 4)

_NANOSECONDS = {g.DIV: 0.6, g.SQRT: 0.9, g.EXP: 1.0, g.LOG: 1.5, g.POW: 20.0}
_USUAL_NANOSECONDS = 0.2
"""Modelled, for one instruction on one path."""

Instruction = tuple[int, int, int, int, int, int]


@dataclass(frozen=True, eq=False)
class Tape:
    """Each instruction is (operation, result, a, b, c, item). The middle four are registers, or −1.

    `item` says which constant, payment or check it is, or which row of the spots, (1 + date) × assets + asset.
    """

    code: Indices
    """Each result has the register of its own index, which is what an adjoint needs."""
    constants: Row
    times: Row
    """Those of the spots that it reads."""
    faults: list[str]
    """What each check has found, if it fails."""

    @cached_property
    def packed(self) -> Indices:
        """The code with each register reused after its last reader, so that they all stay in the cache."""
        code = self.code.tolist()
        last_reader = {register: index for index, row in enumerate(code) for register in row[1:5]}
        free, places, count = list[int](), {-1: -1}, 0
        for index, row in enumerate(code):
            if row[1] >= 0:  # never one of its arguments': a loop whose rows overlap is not vectorised
                places[index], count = (free.pop(), count) if free else (count, count + 1)
            free += [places[register] for register in set(row[1:5]) if register >= 0 and last_reader[register] == index]
            row[1:5] = [places[register] for register in row[1:5]]
        return np.array(code, np.int64)

    @cached_property
    def registers(self) -> int:
        return int(self.packed[:, 1].max()) + 1

    @cached_property
    def cost(self) -> float:
        counts = np.bincount(self.code[:, 0]).tolist()
        return float(sum(count * _NANOSECONDS.get(op, _USUAL_NANOSECONDS) for op, count in enumerate(counts)))


def record(amounts: list[Value], checks: list[Check], assets: int) -> Tape:
    nodes = behind(amounts, checks)
    times = sorted({node.args[0] for node in nodes if node.op == g.SPOT})
    dates = {time: date for date, time in enumerate(times, 1)}
    code, constants, registers = list[Instruction](), list[float](), dict[Value, int]()

    def register(value: Value) -> int:
        """Constants and spots are loaded where they are first needed."""
        if value not in registers:
            registers[value] = len(code)
            if isinstance(value, Node):
                code.append((g.SPOT, len(code), -1, -1, -1, dates[value.args[0]] * assets + value.args[1]))
            else:
                code.append((CONSTANT, len(code), -1, -1, -1, len(constants)))
                constants.append(value)
        return registers[value]

    # A payment or a check follows the last node that it reads, so that it holds no register for long.
    uses: defaultdict[int, list[tuple[int, int, tuple[Value, Value]]]] = defaultdict(list)
    paid = [(PAY, item, (amount, amount)) for item, amount in enumerate(amounts)]
    for use in paid + [(CHECK, item, (check.value, check.live)) for item, check in enumerate(checks)]:
        uses[max(value.index if isinstance(value, Node) else -1 for value in use[2])].append(use)
    for node in (None, *nodes):
        if node and node.op != g.SPOT:
            a, b, c, *_ = *map(register, node.args), -1, -1
            registers[node] = len(code)
            code.append((node.op, len(code), a, b, c, 0))
        for op, item, (value, live) in uses.get(node.index if node else -1, ()):
            code.append((op, -1, register(value), register(live), -1, item))
    faults = [f"At {check.place} of the script, a path meets {check.value.fault}." for check in checks]
    return Tape(np.array(code, np.int64), np.array(constants, np.float64), np.array(times, np.float64), faults)
