"""Requests for scripts, random scripts, and CPython itself as their plain path-by-path interpreter."""

import math
from contextlib import suppress

import numpy as np

from requote.engine.cases.trade import resolve
from requote.engine.jobs import parse
from requote.engine.products.contract import Observed
from tests.engine import trades as t

DATES = [0.25, 0.5, 0.75, 1.0]


def script(code, times=None, **parameters):
    return {"type": "script", "times": times or {"dates": DATES, "T": 1}, "parameters": parameters, "code": code}


def trade_of(request):
    parsed = parse("quote", request)
    return resolve(parsed, parsed.history)


def contract_of(code, times=None, at=None):
    return trade_of(t.request(script(code, times), at)).contract


def shown_to(contract, spots):
    """`spots` is (date, asset, path), at `DATES`."""
    rows = [0, *(DATES.index(time) for time in contract.times)]
    return Observed(spots[rows, 0], spots[rows])


class _Stop(Exception):
    pass


def interpret(compiled, spots):
    """What one path, (date, asset), is paid at each of `DATES`."""
    flows = [0.0] * len(DATES)

    def pay(amount, time):
        flows[DATES.index(time)] += amount

    def stop():
        raise _Stop

    names = {"dates": DATES, "T": 1.0, "assets": list(range(len(spots[0]))), "pay": pay, "stop": stop}
    names |= {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "years": lambda start, end: end - start}
    with suppress(_Stop):
        exec(compiled, {**names, "spot": lambda asset, time: spots[DATES.index(time)][asset]})
    return flows


class Author:
    """Writes scripts on three assets near 1, which never look ahead. `smooth` ones have no conditions that jump."""

    def __init__(self, random, smooth=False):
        self._random, self._smooth = random, smooth

    def script(self):
        loop = self._pick("for i, t in enumerate(dates):", "for t, i in zip(dates, range(9)):")
        return "\n".join(["x, y, held = 1, 0.5, [0.25] * 3", loop, *self._block(1), "pay(x - y + sum(held), T)"])

    def _block(self, depth):
        return [line for _ in range(self._random.randint(1, 5 - depth)) for line in self._statement(depth)]

    def _statement(self, depth):
        indent, chance = "    " * depth, self._random.random()
        if chance < 0.35 and depth < 3 and not self._smooth:
            clauses = ["if", *self._pick([], [], ["else"], ["elif"], ["elif", "else"])]
            heads = [f"{indent}{word}{'' if word == 'else' else ' ' + self._condition(2)}:" for word in clauses]
            return [line for head in heads for line in (head, *self._block(depth + 1))]
        if chance > 0.88 and depth > 1:
            return [indent + "stop()"]
        name, sign = self._pick("x", "y", "held[i % 3]", "held[-1]"), self._pick("=", "+=", "-=")
        forms = [f"{name} {sign} N", f"{name} = N", "pay(N, t)", "pay(N, dates[min(i + 1, 3)])", "x, y = y, N"]
        return [indent + self._filled(self._pick(*forms, "held = [(h + N) / 2 for h in held[::-1]]"), 3)]

    def _number(self, depth):
        if depth <= 0 or self._random.random() < 0.15:
            spots = [f"spot({self._pick(0, 1, 2)}, {when})" for when in ("t", "t", "t", "dates[0]", "dates[i // 2]")]
            return self._pick(*spots, "x", "y", "held[1]", "i", "0", "1", "0.9", "-1.5", "years(dates[0], t)")
        forms = ["(N + N)", "(N - N)", "min(N, 3) * max(N, -2) / 9", "min(N, N)", "max(N, N, N)", "abs(N)", "-N"]
        forms += ["exp(-abs(N))", "N / (1 + abs(N))", "log(1 + abs(N))", "sqrt(1 + abs(N))", "(1 + abs(N)) ** 0.7"]
        forms += ["sorted([N, x, N, y, 1])[1]", "sorted([spot(a, t) for a in assets], reverse=True)[i % 3]"]
        forms += ["spot(0, t) ** (1 / (1 + abs(N)))", "(spot(1, t) - 1) ** 2", "(x - 1 if x > 1 else 0)"]
        if not self._smooth:
            forms += ["(N if C else N)", "(N if C else N)", "(C) * N", "(N and N)", "(N or N)", "(N + 0.013) // 0.37"]
            forms += ["(N + 0.013) % 0.37", "sum(spot(a, t) for a in assets if C)", "log(N + 1.1)", "sqrt(N + 0.1)"]
            forms += ["1 / max(N + 0.1, 0)", "(log(y - 0.6) if y > 0.6 else N)"]
        return self._filled(self._pick(*forms), depth - 1)

    def _condition(self, depth):
        forms = ["N < N", "N <= N", "spot(0, t) > N", "spot(1, t) >= 1", "0.8 < spot(2, t) < N", "max(N, 1) == 1"]
        forms += ["min(N, 1) != 1", "t in dates[1::2]", "t < T"]
        return self._filled(self._pick(*forms, *["(C and C)", "(C or C)", "(not C)"] * (depth > 0)), depth - 1)

    def _filled(self, form, depth):
        makers = {"N": self._number, "C": self._condition}
        return "".join(makers[letter](depth) if letter in makers else letter for letter in form)

    def _pick(self, *choices):
        return self._random.choice(choices)


def random_spots(seed, paths):
    return np.exp(0.15 * np.random.default_rng(seed).standard_normal((len(DATES), 3, paths)).cumsum(0))
