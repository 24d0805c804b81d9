"""What a chain's headings and its contracts' symbols say."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.service.documents.chains.delta_labels import delta_label
from requote.service.documents.tables.cells import Cell, heading_key

_HEADS = {
    "expiry": "expiry expiration expirydate expirationdate expiredate expdate exp expires maturity maturitydate "
    "expirydt xprydt exdate expirationtimestamp tenor",
    "years": "years year t ttm tte tau yearstoexpiry yearstomaturity timetoexpiry timetomaturity yearfraction",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "strike": "strike strikes strikeprice k exerciseprice strikepr strkpric",
    "moneyness": "moneyness strikeoverspot strikespot ks relativestrike",
    "option": "option optiontype optiontyp optntp callput putcall type cp pc cpflag right kind side",
    "bid": "bid bidprice bestbid bestbidprice bideod",
    "ask": "ask askprice offer bestask bestoffer bestaskprice askeod",
    "price": "price mid midprice mark markprice settle settlement settlementprice settleprice settlepr sttlmpric "
    "premium close closeprice clspric last lastprice lastsale ltp",
    "volatility": "volatility impliedvolatility impliedvol implvol implvolatility iv ivol midiv midvol markiv "
    "sigma vol",
    "spot": "spot spotprice stockprice underlyinglast underlyingclose underlyingvalue undrlygpric",
    "index": "indexprice estimateddeliveryprice",
    "underlying": "underlyingprice activeunderlyingprice underlying",
    "forward": "forward fwd forwardprice impliedforward impfwd atmforward futuresprice futureprice futures future",
    "rate": "rate zerorate riskfreerate interestrate domesticrate domrate",
    "dividend_yield": "dividendyield divyield dividendrate impdvd q foreignrate forrate",
    "as_of": "asof asofdate quotedate valuationdate pricedate pricingdate tradedate traddt datadate date quotedatetime "
    "snapshotdate timestamp creationtimestamp",
    "name": "ticker underlyingsymbol underlyingticker tckrsymb actsymbol symbol asset name instrument pair "
    "currencypair ccypair",
    "root": "root optionroot",
    "exercise": "exercise exercisestyle style",
}
"""What a column may be headed, in letters alone. Of two columns that hold one thing, the earlier name wins."""
_MEANINGS = {name: (field, rank) for field, names in _HEADS.items() for rank, name in enumerate(names.split())}
VALUES = {"bid", "ask", "price", "volatility"}
BARE_SIDE = len(_MEANINGS)
"""The rank of a heading that says only `Calls` or `Puts`."""
_SIDES = {"call": "calls|call|ce|c", "put": "puts|put|pe|p"}

_CLEARING = re.compile(r"(?:O:)?([A-Z][A-Z.]*\d?) *(\d{6})([CP])(\d{8})")
"""The Options Clearing Corporation's symbol: root, expiry, side, and strike in thousandths."""
_OLD_CBOE = re.compile(r".*\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+)\.?(\d*)(?:-\w+)?\)")
"""Root, year, day, a letter for the side and the month, the strike, and perhaps an exchange."""
_DERIBIT = re.compile(r"([A-Z]+(?:_USD[CT])?)-(\d\d?)([A-Z]{3})(\d\d)-(\d+)D?(\d*)-([CP])")
"""Asset, expiry, strike (with a d for its point) and side. Without a currency after the asset, prices are in coins."""


class Meaning(NamedTuple):
    """What a column holds."""

    side: str = ""
    """Call, put or neither."""
    field: str = ""
    rank: int = 0


def meaning_of(head: str) -> Meaning:
    """Units, as in `Expiry (days)`, come first."""
    words = re.findall(r"[a-z]+", head.lower())
    name, bare = "".join(words), re.sub(r"\(.*\)|[^a-z]", "", head.lower())
    if words[-1:] in (["days"], ["years"]):
        return Meaning("", words[-1])
    if found := _MEANINGS.get(name) or _MEANINGS.get(bare):
        return Meaning("", *found)
    for side, marks in _SIDES.items():
        for mark in marks.split("|"):
            if bare == mark:
                return Meaning(side, "price", BARE_SIDE)
            for rest in (bare.removeprefix(mark), bare.removesuffix(mark)):
                if (found := _MEANINGS.get(rest)) and found[0] in VALUES:
                    return Meaning(side, *found)
    return Meaning()


class Headings:
    """The usual meanings, and over them those of `--columns`, which maps a field to its heading, or to none."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        self.named: dict[str, Meaning] = {}
        self._taken: set[tuple[str, str]] = set()
        self._labels: dict[str, str] = {}
        for name, heading in columns.items():
            if heading and (name.lower() == "delta" or ((label := delta_label(name)) and label.whole)):
                self._labels[heading_key(heading)] = name
                continue
            side, field = ("", name.lower()) if name.lower() in _HEADS else meaning_of(name)[:2]
            if not field:
                raise invalid(
                    "--columns", f"{shown(name)} is none of {', '.join(_HEADS)}, call_bid, 25D RR and the like."
                )
            self._taken.add((side, field))
            if heading:
                self.named[heading_key(heading)] = Meaning(side, field, -1)

    def meaning(self, head: str) -> Meaning:
        usual = meaning_of(head)
        return self.named.get(heading_key(head)) or (Meaning() if usual[:2] in self._taken else usual)

    def relabelled(self, head: Cell) -> Cell:
        """The heading of a table by delta, as `--columns` would have it."""
        return Cell(self._labels.get(heading_key(head.text), head.text), head.place)


class OptionSymbol(NamedTuple):
    """What a symbol says. The strike has no decimal mark, so it reads the same in any file."""

    root: str
    expiry: str
    option: str
    strike: str
    venue: str
    """`us` or `deribit`."""


@lru_cache(maxsize=16)
def contract_of(symbol: str) -> OptionSymbol | None:
    symbol = symbol.strip().upper()
    if found := _CLEARING.fullmatch(symbol):
        return OptionSymbol(found[1], f"20{found[2]}", found[3], f"{found[4]}e-3", "us")
    if found := _DERIBIT.fullmatch(symbol):
        strike = f"{found[5]}{found[6]}e-{len(found[6])}"
        return OptionSymbol(found[1], f"{found[2]} {found[3]} 20{found[4]}", found[7], strike, "deribit")
    if len(symbol) < 80 and (found := _OLD_CBOE.fullmatch(symbol)):
        side, month = divmod(ord(found[4]) - ord("A"), 12)
        strike = f"{found[5]}{found[6]}e-{len(found[6])}"
        return OptionSymbol(found[1], f"20{found[2]}{month + 1:02}{found[3]}", "CP"[side], strike, "us")
    return None
