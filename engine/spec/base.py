"""Field types with messages that say what to send, and Pydantic's errors turned into ours."""

import difflib
import json
import math
import operator
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, ValidationError
from pydantic_core import ErrorDetails, PydanticCustomError

from requote.engine.numerics.pauses import may_pause
from requote.engine.spec import DESCRIBED
from requote.engine.spec.errors import FieldError, InvalidRequest

MAX_ASSETS = 100
MAX_DATES = 10_000
MAX_AMOUNT = 1e15
MAX_INTEGER = 2**53 - 1
"""JavaScript rounds any larger one."""

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_KINDS = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
    "dict": "an object",
}
"""What a field must be, by the first word of the type of Pydantic's error."""


class Terms(BaseModel):
    """Immutable, and no field but those named."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=DESCRIBED)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _FIELD_NAMES.update(cls.__annotations__)

    def model_post_init(self, context: Any, /) -> None:
        """A request may hold half a million terms, which take seconds to read."""
        may_pause()


_FIELD_NAMES: set[str] = set()
T = TypeVar("T", bound=Terms)


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = json.dumps(value) if value is None or isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def read_number(value: Any) -> Any:
    """Refuse what Pydantic would misread, or would refuse without saying why."""
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number.")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number.")
    if isinstance(value, str):
        if value.strip().endswith("%"):
            raise ValueError(f"{shown(value)} is a percentage. Send a fraction: 0.05 for 5%.")
        if "," in value:
            raise ValueError(f"{shown(value)} has a comma, which is ambiguous. Send digits and a decimal point.")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def fraction(name: str, limit: float) -> AfterValidator:
    """Catches a percentage sent where a fraction belongs."""

    def check(value: float) -> float:
        if abs(value) >= limit:
            raise ValueError(
                f"{value:g} means {100 * value:,.6g}%. {name} is a fraction: send {value / 100:g} for {value:g}%."
            )
        return value

    return AfterValidator(check)


NUMBER = BeforeValidator(read_number)
ANY_CASE = BeforeValidator(_lower)

Number = Annotated[float, Field(ge=-MAX_AMOUNT, le=MAX_AMOUNT), NUMBER]
NonNegative = Annotated[float, Field(ge=0, le=MAX_AMOUNT), NUMBER]
Positive = Annotated[float, Field(ge=1 / MAX_AMOUNT, le=MAX_AMOUNT), NUMBER]
Correlation = Annotated[float, Field(ge=-1, le=1), NUMBER]
Volatility = Annotated[float, Field(ge=0), NUMBER, fraction("Volatility", 5)]
Rate = Annotated[float, NUMBER, fraction("A rate", 1)]


def either(choose: Callable[[Any], bool], chosen: Any, other: Any) -> Any:
    """A union that reports the errors of one member alone: `chosen` when `choose(value)`, else `other`."""
    members = Annotated[chosen, Tag("<chosen>")] | Annotated[other, Tag("<other>")]
    return Annotated[members, Discriminator(lambda value: "<chosen>" if choose(value) else "<other>")]


if TYPE_CHECKING:
    Label = str | int
else:
    Label = either(
        lambda value: type(value) is int,
        Annotated[int, Field(ge=-MAX_INTEGER, le=MAX_INTEGER)],
        Annotated[str, Field(max_length=200)],
    )


def later_field(default: Any = None) -> Any:
    """One that is not written while it has its default, so that what was stored before it was added still matches."""
    return Field(default, exclude_if=lambda value: value == default)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def per_asset(number: Any) -> Any:
    """One number for all assets, or a list with one for each."""
    return either(is_list, Annotated[list[number], Field(min_length=1, max_length=MAX_ASSETS)], number)


def kinds_in(package: str, base: type[T], first: str) -> list[type[T]]:
    """The subclasses of `base` in a package's files that name their `type`. Those in `first` lead, in its order."""
    files = pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
    members = [member for file in files for member in vars(import_module(file.name)).values()]
    subclasses = [member for member in members if isinstance(member, type) and issubclass(member, base)]
    found = {name: kind for kind in subclasses for name in get_args(kind.model_fields["type"].annotation)}
    return [found[name] for name in dict.fromkeys([*first.split(), *found])]


def type_of(kind: type[Terms]) -> str:
    name: str = get_args(kind.model_fields["type"].annotation)[0]
    return name


def by_type(kinds: Sequence[type[Terms]], default: str | None = None) -> Any:
    """A union of models, told apart by their `type` field."""
    names = list(map(type_of, kinds))

    def check(value: Any) -> Any:
        if isinstance(value, Terms):
            return value
        if not isinstance(value, dict):
            raise ValueError(f"{shown(value)} is not an object.")
        name = _lower(value.get("type", default))
        if name not in names:
            found = "It is required" if name is None else f"{shown(name)} is unknown"
            raise PydanticCustomError("unknown_type", "{text}", {"text": f"{found}. Send one of: {', '.join(names)}."})
        return {**value, "type": name}

    def tag(value: Any) -> str:
        return f"<{value['type'] if isinstance(value, dict) else value.type}>"

    members = reduce(operator.or_, [Annotated[kind, Tag(f"<{name}>")] for kind, name in zip(kinds, names, strict=True)])
    return Annotated[members, Discriminator(tag), BeforeValidator(check)]


def validate(model: type[T], data: object) -> T:
    """Check each field on its own. What spans fields is checked when the trade is resolved."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InvalidRequest(map(_field_error, error.errors(include_url=False)[:50])) from None


def _field_error(error: ErrorDetails) -> FieldError:
    location, kind = list(error["loc"]), error["type"]
    unknown = [str(location.pop())[:80]] if kind == "extra_forbidden" else []
    parts = [part for part in location if not str(part).startswith(("<", "[key]"))] + unknown
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).removeprefix(".")
    if kind == "unknown_type":
        return FieldError(f"{field}.type", error["msg"])
    if unknown:
        near = difflib.get_close_matches(unknown[0].lower(), sorted(_FIELD_NAMES - {unknown[0]}), n=1, cutoff=0.75)
        known_elsewhere = unknown[0] in _FIELD_NAMES
        hint = f" Did you mean {near[0]}?" if near and not known_elsewhere else ""
        return FieldError(field, f"There is no such field here.{hint}")
    return FieldError(field or "body", complaint(error))


def complaint(error: Mapping[str, Any]) -> str:
    """Our words for one of Pydantic's errors."""
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "value_error":
        return str(error["msg"]).removeprefix("Value error, ")
    if kind == "missing":
        return "This field is required."
    if kind == "model_type":
        return f"{shown(value)} is not an object."
    if kind.endswith(("too_long", "too_short")):
        return _wrong_length(value, context)
    if kind == "literal_error":
        return f"It must be {context['expected']}, not {shown(value)}."
    if demand := _bound(value, context) or _KINDS.get(kind.partition("_")[0]):
        return f"It must be {demand}, not {shown(value)}."
    return f"It cannot be {shown(value)}."


def _wrong_length(value: Any, context: Mapping[str, Any]) -> str:
    limit, words = (context["max_length"], "most") if "max_length" in context else (context["min_length"], "least")
    unit = "character" if isinstance(value, str) else "item"
    return f"It must have at {words} {limit:,} {unit}{'s' * (limit != 1)}, not {len(value):,}."


def _bound(value: Any, context: Mapping[str, Any]) -> str | None:
    """Pydantic writes out every zero of a bound. A tiny one stands for zero, unless the value lies between them."""
    for name, words in _BOUNDS.items():
        if (bound := context.get(name)) is not None:
            if name == "ge" and 0 < bound < 1 and float(value) <= 0:
                return "above 0"
            return f"{words} {bound:{',' if isinstance(bound, int) else 'g'}}"
    return None
