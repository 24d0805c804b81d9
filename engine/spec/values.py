"""A Python caller's values as JSON's. NumPy's and pandas's are known by their methods, so neither is imported."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

_JSON_SCALARS = {str, float, int, bool, type(None)}


def as_json(value: Any) -> Any:
    """What has no such form, like NaT, becomes its text, which the field that holds it then refuses by name."""
    if type(value) in _JSON_SCALARS:
        return value
    if isinstance(value, Mapping):
        return {key if type(key) is str else str(as_json(key)): as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _table(value)
    if hasattr(value, "dtype") and hasattr(value, "tolist"):
        return _array(value)
    if hasattr(value, "to_pydatetime"):
        return _without_midnight(value.isoformat())
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | BaseModel):
        return as_json(list(value))
    return float(value) if isinstance(value, Fraction) else to_jsonable_python(value, fallback=str)


def _table(frame: Any) -> Any:
    """A DataFrame is a list of objects if its columns name fields, and otherwise a matrix, such as `corr()`'s."""
    columns = list(frame.columns)
    if set(columns) == set(frame.index):
        return as_json(frame.loc[columns].to_numpy())
    return as_json(frame.to_dict("records") if all(isinstance(name, str) for name in columns) else frame.to_numpy())


def _array(value: Any) -> Any:
    """Or one of NumPy's scalars. `tolist` would turn its times and durations into counts of nanoseconds."""
    kind = getattr(value.dtype, "kind", "")
    if kind not in ("M", "m"):
        plain = value.tolist()
        return float(plain) if type(plain) is type(value) else as_json(plain)  # a long double stays one
    if value.ndim:
        return as_json(list(value))
    if kind == "M" and value.dtype.name.endswith(("[Y]", "[M]")):
        return repr(value)  # no day, and "2027" would be read as a number of years
    return _without_midnight(str(value))


def _without_midnight(text: str) -> str:
    """NumPy and pandas write a date as its midnight, with no time zone."""
    day, _, clock = text.partition("T")
    return day if clock and not clock.strip("0:.") else text
