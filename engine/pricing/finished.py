"""What a job's program returns."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from engine.anchors import Anchor
from engine.results import Report

R = TypeVar("R", bound=Report, covariant=True)


@dataclass(frozen=True)
class Finished(Generic[R]):
    result: R
    anchor: Anchor | None = None
    """To be stored for the trade's next quote, through `engine.anchors.keep`."""
