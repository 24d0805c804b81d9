"""The shapes of the Greeks, and the label that tells each of their figures from the others."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from requote.engine.spec.method import Greek

BY_ASSET: tuple[Greek, ...] = ("delta", "gamma", "vega", "vanna", "volga", "dividend")
BY_PAIR: tuple[Greek, ...] = ("cross_gamma", "correlation")
ASSET_DIMENSIONS = ("asset", "other_asset")
DIMENSIONS: dict[Greek, tuple[str, ...]] = {
    **dict.fromkeys(BY_ASSET, ("asset",)),
    **dict.fromkeys(BY_PAIR, ASSET_DIMENSIONS),
    "rho": (),
    "theta": (),
    "rho_by_pillar": ("pillar",),
    "vega_by_bucket": ("asset", "expiry", "moneyness"),
}
"""Outermost first. `vega_by_expiry` has none, as each asset has expiries of its own."""


class FigureLabel(NamedTuple):
    """A Greek, and a node on each of its `DIMENSIONS`."""

    greek: str
    asset: str | None = None
    other_asset: str | None = None
    pillar: float | str | None = None
    expiry: float | str | None = None
    moneyness: float | None = None
    currency: str | None = None

    @property
    def nodes(self) -> str:
        """Such as `SPX_DAX` or `SPX_0.5_0.8`. Brackets keep the pair of A_B and C apart from that of A and B_C."""
        nodes = [node_text(each) for each in self[1:] if each is not None]
        return "_".join(f"[{each}]" if self.other_asset and "_" in each else each for each in nodes)

    def row(self) -> dict[str, Any]:
        """It always has an `asset`, and the other dimensions only where they apply."""
        return {name: node for name, node in self._asdict().items() if node is not None or name == "asset"}


def node_text(node: float | str) -> str:
    return node if isinstance(node, str) else f"{node:.10g}"


def flattened(nested: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    """The items of nested lists or dictionaries, each after its position at every depth."""
    if isinstance(nested, list | dict):
        for index, inner in enumerate(nested.values() if isinstance(nested, dict) else nested):
            yield from flattened(inner, (*place, index))
    else:
        yield place, nested


def labelled(greek: Any, nested: Any, nodes: Mapping[str, Sequence[Any]]) -> Iterator[tuple[FigureLabel, Any]]:
    """`nodes` has those of each dimension."""
    for place, figure in flattened(nested):
        found = {name: nodes[name][index] for name, index in zip(DIMENSIONS[greek], place, strict=True)}
        yield FigureLabel(greek, **found), figure
