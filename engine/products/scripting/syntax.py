"""Text to a syntax tree that keeps to the subset. Nothing in it is ever executed."""

import ast
import keyword
import re
from typing import NamedTuple

from requote.engine.numerics.caches import cached_by_count
from requote.engine.products.terms import HOLDER, ISSUER
from requote.engine.spec.base import shown

MAX_CHARACTERS = 10_000
MAX_BRACKETS = 12
MAX_DEPTH = 100
"""Of the tree, in which each term of a sum and each `elif` is a level. It keeps walks within Python's stack."""
LARGEST = 1e100
"""Any value beyond this has overflowed. The product of two that are not is still a number."""

RIGHTS = {"holder_may_end": HOLDER, "issuer_may_end": ISSUER}
FUNCTIONS = {
    **dict.fromkeys(["abs", "exp", "log", "sqrt", "len"], (1, 1)),
    **dict.fromkeys(["min", "max", "sum", "sorted", "zip"], (1, MAX_CHARACTERS)),
    **dict.fromkeys(["spot", "pay", "years", *RIGHTS], (2, 2)),
    **{"range": (1, 3), "enumerate": (1, 2), "stop": (0, 0)},
}
"""The fewest and the most arguments of each."""
_ACTIONS = ("pay", "stop", *RIGHTS)
_KEYWORDS = {"if", "elif", "else", "for", "in", "and", "or", "not", "pass", "True", "False"}
_NODES = (
    *(ast.Module, ast.Assign, ast.AugAssign, ast.If, ast.For, ast.Expr, ast.Pass, ast.Name, ast.Constant, ast.Call),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.List, ast.Tuple, ast.Subscript, ast.Slice),
    *(ast.ListComp, ast.GeneratorExp, ast.comprehension, ast.keyword),
)
_LABELS = (ast.expr_context, ast.operator, ast.unaryop, ast.boolop, ast.cmpop)
"""Their tokens have been checked already."""
_TOKEN = re.compile(
    r"""[ \t\n]+ | \#[^\n\0\ud800-\udfff]* | \\\n | (?P<name>[A-Za-z_]\w*+(?!["']))
    | (?P<number>(?:\d[\d_]*+\.?+[\d_]*+|\.\d[\d_]*+)(?:[eE][-+]?\d+)?+(?![\w.]))
    | (?P<quote>["'])(?!(?P=quote){2})(?:(?!(?P=quote))[^\\\n\0\ud800-\udfff])*(?P=quote)
    | (?P<open>[(\[]) | (?P<close>[)\]]) | (?!<<|>>|:=|->)(?:!=|[-+*/%<>=,:;])""",
    re.VERBOSE | re.ASCII,
)
_HINTS = {"^": " For a power, write **.", "&": " Write and.", "|": " Write or.", ".": " There are no attributes."}


class Place(NamedTuple):
    """A line and a column, each counted from 1."""

    line: int
    column: int

    @classmethod
    def of(cls, node: ast.AST) -> "Place":
        return cls(getattr(node, "lineno", 1), getattr(node, "col_offset", 0) + 1)

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}"


class ScriptError(ValueError):
    """Why a script is refused, and where."""

    def __init__(self, where: Place | ast.AST, cause: str) -> None:
        super().__init__(f"At {where if isinstance(where, Place) else Place.of(where)}: {cause}")


class ParsedScript(NamedTuple):
    """A script that keeps to the subset."""

    body: list[ast.stmt]
    free: list[ast.Name]
    """Where it reads names that it never sets."""
    party: int | None
    """Who may end it, if anyone may."""


def parse(code: str) -> ParsedScript:
    return _parse(code.replace("\r\n", "\n").replace("\r", "\n"))


@cached_by_count(64)
def _parse(text: str) -> ParsedScript:
    _scan(text)
    lines = text.split("\n")
    try:
        # Python counts columns in bytes. In ASCII those are characters, and strings are read back from `lines`.
        tree = ast.parse(text.encode("ascii", "replace"))
    except SyntaxError as error:
        cause = error.msg[:1].upper() + error.msg[1:].rstrip(".")
        raise ScriptError(
            Place(error.lineno or 1, max(error.offset or 1, 1)), cause + "." * (cause[-1] != "?")
        ) from None
    except (RecursionError, MemoryError):
        longest = lines.index(max(lines, key=len))
        raise ScriptError(Place(longest + 1, 1), f"It nests more than {MAX_DEPTH} deep.") from None
    checker = _Checker(lines)
    checker.check(tree, None, 0)
    if not checker.pays:
        raise ScriptError(Place(1, 1), "The script never calls pay(amount, time).")
    assigned = {name.id for name in checker.names if isinstance(name.ctx, ast.Store)}
    return ParsedScript(tree.body, [name for name in checker.names if name.id not in assigned], checker.party)


def _scan(text: str) -> None:
    """Refuse the tokens that the subset lacks, and so all that Python's parser would warn of or be slow over."""

    def refuse(at: int, cause: str) -> ScriptError:
        return ScriptError(Place(text.count("\n", 0, at) + 1, at - text.rfind("\n", 0, at)), cause)

    if len(text) > MAX_CHARACTERS:
        raise refuse(MAX_CHARACTERS, f"The script has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    at = brackets = 0
    while at < len(text):
        token = _TOKEN.match(text, at)
        if token is None:
            if text[at] in "\"'":
                raise refuse(at, "A string is an asset's name: on one line, in plain quotes, with no escapes.")
            word = re.match(r"\w[\w.]*|<<|>>|:=|->|.", text[at:], re.ASCII | re.DOTALL)
            raise refuse(at, f"{shown(word and word[0])} is not part of the language.{_HINTS.get(text[at], '')}")
        if token["name"] and keyword.iskeyword(token[0]) and token[0] not in _KEYWORDS:
            raise refuse(at, f"{shown(token[0])} is not part of the language.")
        if token["number"] and (len(token[0]) > 101 or float(token[0].replace("_", "")) > LARGEST):
            raise refuse(at, f"{shown(token[0])} is too large or too long. The limit is {LARGEST:g}.")
        brackets = max(brackets + bool(token["open"]) - bool(token["close"]), 0)
        if brackets > MAX_BRACKETS:
            raise refuse(at, f"Brackets nest more than {MAX_BRACKETS} deep.")
        at = token.end()


class _Checker:
    """Visits every node, those that no path would reach too."""

    def __init__(self, lines: list[str]) -> None:
        self._lines, self.pays = lines, False
        self.names: list[ast.Name] = []
        self.party: int | None = None

    def check(self, node: ast.AST, parent: ast.AST | None, depth: int) -> None:
        if not isinstance(node, _NODES):
            raise ScriptError(node, f"This ({type(node).__name__}) is not part of the language.")
        if depth > MAX_DEPTH and hasattr(node, "lineno"):
            raise ScriptError(node, f"It nests more than {MAX_DEPTH} deep. Use a loop, or more statements.")
        match node:
            case ast.Name(id=name):
                if name in FUNCTIONS or (name == "assets" and isinstance(node.ctx, ast.Store)):
                    raise ScriptError(node, f"{name} is built in, and can't be a variable. Choose another name.")
                self.names.append(node)
            case ast.Constant(value=str()):
                node.value = self._lines[node.lineno - 1][node.col_offset + 1 : (node.end_col_offset or 0) - 1]
            case ast.Constant(value=int(number)):
                node.value = float(number)
            case ast.Call():
                self._call(node, parent)
            case ast.Expr(value=value) if not isinstance(value, ast.Call):
                raise ScriptError(node, "This value is never used. Assign it, or pay it.")
            case ast.For(orelse=[first, *_]):
                raise ScriptError(first, "A loop has no else.")
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, _LABELS) and not (isinstance(node, ast.Call) and child is node.func):
                depth += isinstance(child, ast.comprehension)  # each `for` is inside the one before
                self.check(child, node, depth + 1)

    def _call(self, call: ast.Call, parent: ast.AST | None) -> None:
        name = call.func.id if isinstance(call.func, ast.Name) else None
        if name not in FUNCTIONS:
            raise ScriptError(call, f"{shown(name) if name else 'This'} is no function. There are: {_LISTED}.")
        for each in call.keywords:
            if (name, each.arg) != ("sorted", "reverse") or len(call.keywords) > 1:
                raise ScriptError(each, "Arguments have no names, but for sorted's reverse.")
        fewest, most = FUNCTIONS[name]
        if not fewest <= len(call.args) <= most:
            takes = (
                fewest if fewest == most else f"{fewest} or more" if most == MAX_CHARACTERS else f"{fewest} to {most}"
            )
            raise ScriptError(call, f"{name} takes {takes} argument{'s' * (most != 1)}, not {len(call.args)}.")
        if (name in _ACTIONS) != isinstance(parent, ast.Expr):
            cause = f"{name} has no value: it is a statement." if name in _ACTIONS else "This value is never used."
            raise ScriptError(call, cause)
        self.pays |= name == "pay" or name in RIGHTS
        if name in RIGHTS:
            if self.party not in (None, RIGHTS[name]):
                raise ScriptError(call, "A script may give rights to its holder or to its issuer, but not to both.")
            self.party = RIGHTS[name]


_LISTED = ", ".join(sorted(FUNCTIONS))
