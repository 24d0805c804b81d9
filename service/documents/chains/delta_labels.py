"""What a label of a table by delta says: `ATM`, `25D RR`, `BF10 bid`, `10D Put`, or only `25`."""

import re
from functools import lru_cache
from typing import NamedTuple

_KINDS = {
    "atm": "atm atmf dns straddle",
    "risk_reversal": "rr r reversal reversals rev",
    "butterfly": "bf b fly flys flies bfly butterfly butterflies str stgl strangle strangles ms",
    "call": "c call calls",
    "put": "p put puts",
}
_KIND_OF = {word: kind for kind, words in _KINDS.items() for word in words.split()}
_SIDE_OF = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid"}
_CONVENTION_OF = {"atmf": ("atm", "forward"), "dns": ("atm", "delta_neutral"), "smile": ("butterfly", "smile")}
_CONVENTION_OF |= dict.fromkeys(("ms", "market", "broker"), ("butterfly", "market"))
_FILLERS = (
    "d",
    "delta",
    "risk",
    "vol",
    "vols",
    "volatility",
    "iv",
    "implied",
    "quote",
    "value",
    "in",
    "pct",
    "percent",
)
_WORD = re.compile("|".join(sorted([*_KIND_OF, *_SIDE_OF, *_CONVENTION_OF, *_FILLERS], key=len, reverse=True)))
_PHRASES = {r"[δ∆]": "d", r"at.the.money": "atm", r"atm[\W_]*(fwd|forward)": "atmf", r"delta[\W_]*neutral": "dns"}
_OTHER_FIGURE = re.compile(r"strike|price|premium|change|chg|spread|vega|(?<![a-z])k(?![a-z])")
"""A table may have these of each option beside its volatility."""
_WING = re.compile(r"\d.*(rr|bf|fly|reversal|strangle|call|put)|(rr|bf|fly|reversal|strangle|call|put).*\d")
_LONGEST = 80


class DeltaLabel(NamedTuple):
    """Any part may be missing, since a row and a column may each give some."""

    kind: str
    """atm, risk_reversal, butterfly, call or put."""
    delta: float | None
    """As a fraction, with any minus sign that it was written with."""
    side: str
    """bid, ask or mid."""
    currency: str
    """The one that it names, as `25D Call EUR` does."""
    conventions: tuple[tuple[str, str], ...]
    """What it tells of them, as `ATMF` does."""

    @property
    def whole(self) -> bool:
        """Whether it needs no other label to place it on a smile."""
        return self.kind == "atm" or self.delta is not None


@lru_cache(maxsize=4096)
def delta_label(text: str) -> DeltaLabel | None:
    """None if it has words or numbers that no such label has."""
    text = text.lower().strip()
    if not text or len(text) > _LONGEST or _OTHER_FIGURE.search(text):
        return None
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    words, unknown = list[str](), list[str]()
    for letters in re.findall(r"[^\W\d_]+", text):
        if "".join(parts := _WORD.findall(letters)) == letters:
            words += parts
        else:
            unknown.append(letters)
    kinds = {_KIND_OF[word] for word in words if word in _KIND_OF}
    kinds = {"atm"} if "atm" in kinds and kinds <= {"atm", "call", "put"} else kinds
    sides = {_SIDE_OF[word] for word in words if word in _SIDE_OF}
    sizes = [float(each.replace(",", ".")) for each in re.findall(r"\d*[.,]?\d+", text)]
    if len(kinds) > 1 or len(sizes) > 1 or len(unknown) > len(kinds) or max(sizes, default=0) > 100:
        return None
    if unknown and len(unknown[0]) not in (3, 6):  # These are the lengths of a currency's code and of a pair's.
        return None
    sign = -1 if re.match(r"-\s*[.,]?\d", text) else 1
    return DeltaLabel(
        kind=next(iter(kinds), ""),
        delta=sign * (sizes[0] / 100 if sizes[0] >= 1 else sizes[0]) if sizes else None,
        side=sides.pop() if len(sides) == 1 else "",
        currency=next((code.upper() for code in unknown if len(code) == 3), ""),
        conventions=tuple(_CONVENTION_OF[word] for word in words if word in _CONVENTION_OF),
    )


def seems_a_wing(heading: str) -> bool:
    """Whether a smile would lose a quote if the column with this heading were passed over."""
    return bool(_WING.search(text := heading.lower()[:_LONGEST])) and not _OTHER_FIGURE.search(text)
