"""The desk page's route for a dropped table of closes, read as `requote book --prices` reads it."""

import json
import re
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request, Response
from pydantic import Field

from requote.engine.books.request import MAX_POSITIONS
from requote.engine.spec.base import NUMBER, Terms, validate
from requote.engine.spec.errors import FieldError, InvalidRequest
from requote.service.api.chains import MOST_UNPACKED_BYTES, Typed, uploaded
from requote.service.api.sessions import admit, read_body
from requote.service.documents.closes.exposure import Exposure
from requote.service.documents.closes.scenarios import historical_scenarios, require_days
from requote.service.documents.decoding import decode
from requote.service.documents.rulings import FLAGS, read_rulings
from requote.service.documents.tables.cells import named_columns
from requote.service.documents.tables.sheets import sheets_of

router = APIRouter(include_in_schema=False)

_FLAG = re.compile(r"--(days|split|stale|genuine|percent|fraction|columns|sheet|date-order)\b")


class _Upload(Terms):
    """The fields after `value_at_risk` stand for the command's flags. Commas part those that it would repeat."""

    file: str
    """In base 64."""
    market: dict[str, Any]
    positions: Annotated[list[Any], Field(min_length=1, max_length=MAX_POSITIONS)]
    """The book's, which say what series it needs."""
    value_at_risk: Annotated[list[Annotated[float, Field(gt=0, lt=1), NUMBER]], Field(min_length=1)]
    days: Annotated[int, Field(ge=1), NUMBER] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    columns: Typed = ""
    sheet: Typed = ""
    split: Typed = ""
    stale: Typed = ""
    genuine: Typed = ""
    percent: Typed = ""
    fraction: Typed = ""


@router.post("/desk/closes")
async def read_closes_file(request: Request) -> Response:
    """Answers with a book's `scenarios`, one for each day, and `notes` on the reading."""
    session = admit(request)
    answer = await session.checker.check(session.caller, _read, await read_body(request))
    return Response(answer, media_type="application/json")


def _read(body: bytes) -> str:
    upload = validate(_Upload, decode(body))
    data, sheet = uploaded(upload.file), upload.sheet.strip() or None
    exposure = Exposure(upload.market, upload.positions)
    try:
        sheets_of(data, sheet, MOST_UNPACKED_BYTES)  # the reader allows a command far more than a server can spare
        scenarios, notes = historical_scenarios(
            data,
            list(exposure.assets),
            upload.date_order and upload.date_order == "dmy",
            last=upload.days,
            rulings=read_rulings({flag: _items(getattr(upload, flag)) for flag in FLAGS}, exposure),
            columns=named_columns(filter(None, [upload.columns.strip()])),
            sheet=sheet,
            exposure=exposure,
        )
        require_days(len(scenarios), max(upload.value_at_risk))
    except InvalidRequest as refusal:
        errors = (FieldError(_as_fields(each.field), _as_fields(each.message)) for each in refusal.errors)
        raise InvalidRequest(errors) from None
    return json.dumps({"scenarios": scenarios, "notes": list(map(_as_fields, notes))})


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _as_fields(text: str) -> str:
    return _FLAG.sub(lambda flag: flag[1].replace("-", "_"), text)
