"""Seeded properties. Expected flows come from CPython running the same text, and slopes from central differences."""

import math
import re
from random import Random

import numpy as np
import pytest

from requote.engine import InvalidRequest, PricingError
from tests.engine import trades as t
from tests.engine.scripts.writing import DATES, Author, interpret, random_spots, script, shown_to, trade_of
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::SyntaxWarning", "error::DeprecationWarning")

UNITS = t.basket((1, 1, 1))
PLACE = r"At line \d+, column \d+"


def by_python(code, spots):
    """Each path's flows, or the line at which it fails."""
    compiled, outcomes = compile(code, "script", "exec"), []
    for path in spots.transpose(2, 0, 1).tolist():
        try:
            outcomes.append(interpret(compiled, path))
        except (ArithmeticError, ValueError) as error:
            outcomes.append(error.__traceback__.tb_next.tb_next.tb_lineno)
    return outcomes


def flows_by_date(contract, seen):
    flows = dict(zip(contract.payments, contract.cash_flows(seen), strict=True))
    return np.array([flows.get(time, np.zeros(seen.levels.shape[1])) for time in DATES])


@pytest.mark.parametrize("past", [0, slow(1), 2, slow(3)])
def test_flows_and_faults_are_those_of_a_plain_interpreter(past):
    compared = failed = 0
    for seed in range(100 * past, 100 * past + 100):
        code, spots = Author(Random(seed)).script(), random_spots(seed, 40)
        spots[:past] = spots[:past, :, :1]
        fixings = [{"time": DATES[date], "spots": spots[date, :, 0].tolist()} for date in range(past)]
        request = t.request(script(code), {**UNITS, "as_of": 0.25 * past + 0.1}, history={"fixings": fixings})
        expected = by_python(code, spots)
        sound = np.array([isinstance(each, list) for each in expected])
        try:
            contract = trade_of(request).contract
        except InvalidRequest:  # a fault among its constants
            assert not sound.any(), code
            continue
        if sound.any():
            seen = shown_to(contract, spots[:, :, sound])
            flows = np.array([each for each in expected if isinstance(each, list)]).T
            assert flows_by_date(contract, seen)[past:] == pytest.approx(flows[past:], rel=1e-9, abs=1e-11), code
            assert not seen.faults, code
            compared += 1
        for path in np.flatnonzero(~sound)[: 0 if past else 3]:
            seen = shown_to(contract, spots[:, :, [path]])
            assert np.isfinite(contract.cash_flows(seen)).all()
            assert seen.faults[0].startswith(f"At line {expected[path]},"), code
            failed += 1
    assert compared > 70 and (past or failed > 20)


def test_adjoint_is_the_slope_of_the_flows():
    for seed in range(60):
        code = Author(Random(seed), smooth=True).script()
        contract = trade_of(t.request(script(code), UNITS)).contract
        assert contract.has_gradient, code
        spots, discounts = random_spots(seed, 300), np.linspace(1.2, 1, len(contract.payments))
        move = 1e-7 * np.random.default_rng(seed).standard_normal(spots.shape)
        up, down = (discounts @ contract.cash_flows(shown_to(contract, spots + by)) for by in (move, -move))
        slopes = (contract.gradient(shown_to(contract, spots), discounts) * shown_to(contract, move).spots).sum((0, 1))
        # A path or two may cross a kink.
        assert np.isclose(slopes, (up - down) / 2, rtol=1e-4, atol=1e-12).sum() >= 298, code


WORDS = """if else elif for in not and or is lambda None True pass stop() t T x held dates assets pay spot years len zip
enumerate sorted sum min range reverse= range(9**9) [::0] 0 1 -1 0.5 9**9**9 1e99 1e999 0x1 1j 'A' [] () ** //"""
PIECES = [*"()[]{}:,.;=+-*/%<>!@#\\'\"\t\n\r\0\f é😀\ud800", "\n    ", *WORDS.split()]


def mutated(random):
    if random.random() < 0.1:
        return "pay(" + " ".join(random.choices(PIECES, k=random.randint(0, 6))) + ", T)"
    tokens = re.findall(r"[\w.]+|\s+|.", Author(random).script())
    for _ in range(random.randint(1, 2)):
        place = random.randrange(len(tokens))
        if random.random() < 0.6:  # a word for a word often still parses
            place = random.choice([index for index, token in enumerate(tokens) if token.isalnum()])
        tokens[place : place + random.choice((0, 1, 1, 1))] = [random.choice(random.choice((PIECES, tokens)))]
    return "".join(tokens)


def test_mutated_text_gives_a_price_or_a_clear_refusal():
    priced = 0
    for seed in range(1000):
        request = t.request(script(mutated(Random(seed))), UNITS, {"paths": 64}, preset="crude")
        try:
            result = t.price(request)
            assert math.isfinite(result.price) and math.isfinite(result.std_error)
            priced += 1
        except InvalidRequest as refusal:
            (error,) = refusal.errors
            assert error.field == "product.code" and re.match(PLACE + r": .*[.?]$", error.message), seed
            assert len(error.message.encode()) < 300
        except PricingError as failure:
            assert re.match(PLACE, str(failure)) or "overflowed" in str(failure)
    assert priced > 50
