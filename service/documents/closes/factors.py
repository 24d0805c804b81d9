"""The volatilities, rates and FX spots that a history may move, and the headings by which tables call them."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

_DAYS = {"d": 1.0, "w": 7.0, "m": 365 / 12, "y": 365.0}
_TENOR = re.compile(r"(?<= )([1-9]\d{0,2}) ?(?=([dwmy]))(?:d|days?|w|wk|weeks?|m|mo|months?|y|yr|years?)(?= |$)")
_VOLATILITY = r"(?:atm )?(?:implied ?)?(?:volatility|vols?|iv|ivol)"


class Factor(NamedTuple):
    """One series of a history, other than an asset's closes."""

    kind: Literal["volatility", "rate", "fx"]
    owner: str
    """The asset or the currency. A market's one currency may have no name."""
    per: str = ""
    """For FX: the currency that the price of the `owner` is in."""
    tenor: str = ""
    """Such as 3M. Without one, it stands for all."""

    def __str__(self) -> str:
        """Such as `SPX.volatility`, `USD.rate.2Y` or `EURUSD`."""
        return self.owner + self.per if self.per else ".".join(filter(None, [self.owner, self.kind, self.tenor]))

    @property
    def inverse(self) -> "Factor":
        """The pair, quoted the other way round."""
        return self._replace(owner=self.per, per=self.owner)

    @property
    def days(self) -> int:
        return round(int(self.tenor[:-1]) * _DAYS[self.tenor[-1].lower()]) if self.tenor else 0


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


class FactorNames:
    """Finds a book's factors by what a table calls them: `SPX vol`, `IV SPX 3M`, `USD rate`, `USD 2Y`, `EUR/USD`."""

    def __init__(self, factors: Sequence[Factor], headings: Mapping[str, str]) -> None:
        """`headings` has what the tables call an asset, if that is not its name."""
        self._owners: dict[tuple[str, str], Factor | None] = {}
        self._pairs: dict[str, Factor] = {}
        for factor in factors:
            if factor.kind == "fx":
                self._pairs |= {str(each).casefold(): each for each in (factor, factor.inverse)}
            for name in {_words(factor.owner), _words(headings.get(factor.owner, factor.owner))}:
                # Names that differ only in case or punctuation can't be told apart, so neither is found.
                self._owners[factor.kind, name] = None if (factor.kind, name) in self._owners else factor
        if len(rates := [each for each in factors if each.kind == "rate"]) == 1:
            self._owners["rate", ""] = rates[0]

    def find(self, heading: str) -> Factor | None:
        words = _words(heading[:300])
        if pair := self._pairs.get(re.sub(r" (x|curncy|spot|fx|rate)$|^fx | ", "", words)):
            return pair
        if tenor := next(reversed(list(_TENOR.finditer(words))), None):
            rest = " ".join((words[: tenor.start()] + words[tenor.end() :]).split())
            if factor := self._whole(rest) or self._whole(f"{rest} rate"):
                return factor._replace(tenor=tenor[1] + tenor[2].upper())
        return self._whole(words)

    def _whole(self, words: str) -> Factor | None:
        for kind, word in ("volatility", _VOLATILITY), ("rate", "(?:interest |zero )?rates?"):
            for form in rf"(.*?)(?: |^){word}", rf"{word} (.+)":
                if (found := re.fullmatch(form, words)) and (factor := self._owners.get((kind, found[1]))):
                    return factor
        return None
