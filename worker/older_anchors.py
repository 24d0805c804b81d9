"""A trade's anchors in formats 1 and 2, where they were one document, read into today's fields."""

from typing import Any, Literal

from pydantic import BaseModel

from requote.engine.anchors.anchor import Accounts, Anchor

_RENAMED = {"carried_from": "proxy_of", "survey_work": "proxy_work"}
_DERIVED = ("position", "expansion")
"""These only spared later quotes their paths, under numerics that no release has any longer."""
_GREEK_ERRORS = {"std_error": "sampling", "grid_bias": "time_steps", "stencil_bias": "approximation"}


class _Document(BaseModel):
    format: Literal[1]
    anchors: list[dict[str, Any]]


def migrated(text: bytes) -> list[Anchor]:
    return [Anchor.model_validate(_anchor(fields)) for fields in _Document.model_validate_json(text).anchors]


def _anchor(older: dict[str, Any]) -> dict[str, Any]:
    fields = {_RENAMED.get(name, name): value for name, value in older.items() if name not in _DERIVED}
    fields["accounts"] = {name: fields.pop(name) for name in Accounts.model_fields if name in fields}
    if plan := fields.pop("plan", None):
        fields["recipe"] = {"plan": plan, "estimators": fields.pop("estimators", {})}
    if (grid_bias := fields.pop("grid_bias", None)) is not None:
        fields |= {"biases": {"time_steps": grid_bias}, "measured": True}
    greeks = fields.get("greeks", {})
    return fields | {"greeks": {greek: [_greek(each) for each in stored] for greek, stored in greeks.items()}}


def _greek(older: dict[str, Any]) -> dict[str, Any]:
    errors = {part: older[name] for name, part in _GREEK_ERRORS.items() if name in older}
    return {name: value for name, value in older.items() if name not in _GREEK_ERRORS} | {"errors": errors}
