"""The two ways in which the engine says no."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class FieldError:
    """What is wrong with one field."""

    field: str
    """A path into the request, such as `market.assets[0].spot`."""
    message: str


class InvalidRequest(ValueError):
    """The request can't be priced as it stands. Raised before any simulation."""

    def __init__(self, errors: Iterable[FieldError]) -> None:
        self.errors = list(errors)
        super().__init__("\n".join(f"{error.field}: {error.message}" for error in self.errors))

    def __reduce__(self) -> tuple[type, tuple[list[FieldError]]]:
        """So that it can cross to another process."""
        return type(self), (self.errors,)


class PricingError(ArithmeticError):
    """A valid request led to no finite answer."""


def invalid(field: str, message: str) -> InvalidRequest:
    """The error for one field, to be raised."""
    return InvalidRequest([FieldError(field, message)])
