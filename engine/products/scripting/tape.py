"""A payoff as a flat list of instructions on rows of paths."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import numpy as np

from requote.engine.numerics.arrays import Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.graph import Check, Node, Value, behind, bounds

CONSTANT, PAY, CHECK = range(g.NORMAL + 1, g.NORMAL + 4)

_NANOSECONDS = {g.DIV: 0.6, g.SQRT: 0.9, g.EXP: 1.0, g.LOG: 1.5, g.CHANCE: 2.0, g.POW: 20.0}
_USUAL_NANOSECONDS = 0.2
"""Modelled, for one instruction on one path."""

_NOTHING: Mapping[Node, int] = MappingProxyType({})

Instruction = tuple[int, int, int, int, int, int]


@dataclass(frozen=True, eq=False)
class Tape:
    """Each instruction is (operation, result, a, b, c, item). The middle four are registers, or −1.

    `item` says which constant, parameter, payment or check it is, or which row of the spots:
    (1 + date) × assets + asset.
    """

    code: Indices
    """Each result has the register of its own index."""
    constants: Row
    limits: Row
    """The most that each result can be, either way."""
    faults: list[str]
    """What each check has found, if it fails."""

    @cached_property
    def packed(self) -> Indices:
        """The code with each register reused after its last reader, so that they all stay in the cache."""
        may_pause()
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


def record(
    amounts: list[Value],
    checks: list[Check],
    times: list[float],
    assets: int,
    in_turn: bool = False,
    given: Mapping[Node, int] = _NOTHING,
) -> Tape:
    """It pays each amount into a row of its own, and reads spots at some of `times`.

    A node that is `given` is not worked out, but read from that row of the spots.
    """
    nodes = behind(amounts, checks, in_turn, given)
    places = {node: place for place, node in enumerate(nodes)}
    dates = {time: date for date, time in enumerate(times, 1)}
    code, constants, registers = list[Instruction](), list[float](), dict[Value, int]()

    def register(value: Value) -> int:
        """Constants and inputs are loaded where they are first needed."""
        if value not in registers:
            registers[value] = len(code)
            if isinstance(value, Node) and value in given:
                code.append((g.SPOT, len(code), -1, -1, -1, given[value]))
            elif isinstance(value, Node):
                item = dates[value.args[0]] * assets + value.args[1] if value.op == g.SPOT else value.args[0]
                code.append((value.op, len(code), -1, -1, -1, item))
            else:
                code.append((CONSTANT, len(code), -1, -1, -1, len(constants)))
                constants.append(value)
        return registers[value]

    # A payment or a check follows the last node that it reads, so that it holds no register for long.
    uses: defaultdict[int, list[tuple[int, int, tuple[Value, Value]]]] = defaultdict(list)
    paid = [(PAY, item, (amount, amount)) for item, amount in enumerate(amounts)]
    for use in paid + [(CHECK, item, (check.value, check.live)) for item, check in enumerate(checks)]:
        uses[max(places[value] if isinstance(value, Node) else -1 for value in use[2])].append(use)
    for node in (None, *nodes):
        if node and node.op not in g.INPUTS and node not in given:
            a, b, c, *_ = *map(register, node.args), -1, -1
            registers[node] = len(code)
            code.append((node.op, len(code), a, b, c, 0))
        for op, item, (value, live) in uses.get(places[node] if node else -1, ()):
            code.append((op, -1, register(value), register(live), -1, item))
    may_pause()
    limits = np.zeros(len(code))
    limits[list(registers.values())] = [max(-low, high) for low, high in map(bounds, registers)]
    faults = [f"At {check.place} of the script, a path meets {check.value.fault}." for check in checks]
    return Tape(np.array(code, np.int64), np.array(constants, np.float64), limits, faults)
