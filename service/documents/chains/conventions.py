"""What a table by delta means by its deltas: from the flags, or else from its title and its labels."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from requote.engine.spec.errors import invalid
from requote.service.documents.tables.cells import Cell, DateReader, Numbers

CHOICES = {
    "delta": ("spot", "forward"),
    "premium_adjusted": ("yes", "no"),
    "atm": ("delta_neutral", "forward"),
    "butterfly": ("smile", "market"),
    "deltas_of": ("calls", "puts"),
    "volatilities_in": ("percent", "fraction"),
}
"""What a flag of each name may say."""
NAMES = (*CHOICES, "forward_delta_after")

_SPELLINGS = {"fwd": "forward", "atmf": "forward", "dns": "delta_neutral", "delta_neutral_straddle": "delta_neutral"}
_SPELLINGS |= {"true": "yes", "false": "no", "broker": "market", "call": "calls", "put": "puts"}
_IF_BY_STRIKE = " If they are by strike, write `strike` in the grid's corner, or give --columns strike=HEADING."
_TITLES = {"bf": "butterfly", "strangle": "butterfly", "premium_included": "premium_adjusted"}


class Conventions:
    """`labelled` has what the table's labels say, as a name and a choice."""

    def __init__(self, given: Mapping[str, Cell], title: list[list[Cell]], labelled: Iterable[tuple[str, str]]) -> None:
        stated = dict(_in_title(title))
        self._after = given.get("forward_delta_after") or stated.get("forward_delta_after")
        said = {*labelled, *((name, _choice(cell)) for name, cell in stated.items() if name in CHOICES)}
        self.chosen: dict[str, str] = {}
        for name, choices in CHOICES.items():
            if cell := given.get(name):
                if _choice(cell) not in choices:
                    raise cell.refusal(f"is neither {' nor '.join(choices)}.")
                self.chosen[name] = _choice(cell)
            elif len(found := {choice for about, choice in said if about == name}) == 1 and found <= set(choices):
                self.chosen[name] = found.pop()

    def require(self, names: Collection[str]) -> None:
        """Ask at once for all of these that are not known."""
        if missing := [name for name in CHOICES if name in names and name not in self.chosen]:
            flags = "; ".join(f"--{name} {' or '.join(CHOICES[name])}".replace("_", "-") for name in missing)
            advice = _IF_BY_STRIKE * ("deltas_of" in missing)
            cause = "These volatilities are by delta, and their strikes depend on conventions that the file lacks."
            raise invalid("", f"{cause} Give {flags}.{advice}")

    def terms(self) -> dict[str, Any]:
        """As a request has them. One that was not required plays no part, so either choice serves."""
        terms: dict[str, Any] = {
            name: self.chosen.get(name, CHOICES[name][0]) for name in ("delta", "atm", "butterfly")
        }
        terms["premium_adjusted"] = self.chosen["premium_adjusted"] == "yes"
        if self._after:
            years = DateReader([], None).expiry(self._after, Numbers([self._after]), None)
            if not isinstance(years, float) or years <= 0:
                raise self._after.refusal("is not a tenor, such as 1Y.")
            terms["forward_delta_after"] = years
        return terms


def _key(text: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", text.lower()))


def _choice(cell: Cell) -> str:
    return _SPELLINGS.get(_key(cell.text), _key(cell.text))


def _in_title(rows: list[list[Cell]]) -> Iterable[tuple[str, Cell]]:
    """Such as `Delta: spot` or `ATM convention: DNS`, in one cell or two."""
    for row in rows:
        cells = [cell for cell in row if cell.text]
        for at, cell in enumerate(cells):
            label, _, value = cell.text.partition(":")
            name = re.sub(r"_(type|convention)$", "", _key(label))
            if (name := _TITLES.get(name, name)) in NAMES and (value.strip() or at + 1 < len(cells)):
                yield name, Cell(value.strip() or cells[at + 1].text, cell.place)
