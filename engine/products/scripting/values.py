"""What a script's names can hold, and the refusal of one kind where another belongs."""

import ast
from dataclasses import dataclass
from typing import Any

from requote.engine.products.scripting.graph import Node, Value
from requote.engine.products.scripting.syntax import ScriptError


@dataclass(frozen=True, order=True, slots=True)
class Moment:
    """One of the product's times. It is no number, so that a script means the same with dates as with years."""

    years: float


@dataclass(frozen=True)
class Unusable:
    """What a name holds after branches that leave it with nothing in common."""

    cause: str


_KINDS = {float: "a number", Node: "a number", Moment: "a time", tuple: "a list", str: "a string"}


def number(value: Any, where: ast.AST) -> Value:
    if isinstance(value, (float, Node)):
        return value
    hint = " For the time between two, use years(t1, t2)." * isinstance(value, Moment)
    raise ScriptError(where, f"This is {_KINDS[type(value)]}, and a number belongs here.{hint}")


def fixed(value: Any, where: ast.AST) -> float:
    known = number(value, where)
    if isinstance(known, Node):
        raise ScriptError(where, "This depends on the path. Loop bounds, indices and the length of a list may not.")
    return known


def whole(value: Any, where: ast.AST) -> int:
    known = fixed(value, where)
    if not known.is_integer() or abs(known) > 2**53:
        raise ScriptError(where, f"This is {known:g}, and a whole number of at most 15 digits belongs here.")
    return int(known)


def time(value: Any, where: ast.AST) -> float:
    if isinstance(value, Moment):
        return value.years
    raise ScriptError(where, f"This is {_KINDS[type(value)]}, and one time from product.times belongs here.")


def items(value: Any, where: ast.AST) -> tuple[Any, ...]:
    if isinstance(value, tuple):
        return value
    raise ScriptError(where, f"This is {_KINDS[type(value)]}, and a list or a schedule belongs here.")


def position(index: Any, within: tuple[Any, ...], where: ast.AST) -> int:
    place = whole(index, where)
    if not -len(within) <= place < len(within):
        raise ScriptError(where, f"The index is {place}, but the list has {len(within)} items.")
    return place % len(within)
