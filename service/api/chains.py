"""The desk page's route for a dropped chain file, read as `requote calibrate` reads it."""

import base64
import json
import re
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

from fastapi import APIRouter, Request, Response
from pydantic import Field

from requote.engine.spec.base import Terms, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.service.api.sessions import admit, read_body
from requote.service.documents.chains import conventions
from requote.service.documents.chains.reading import read_chain
from requote.service.documents.decoding import decode
from requote.service.documents.tables.cells import Cell, named_columns

router = APIRouter(include_in_schema=False)

MAX_FILE_BYTES = 4_000_000
"""Room for as many quotes as a calibration takes."""
MOST_UNPACKED_BYTES = 40_000_000
_GIVEN = ("spot", "as_of", "rate", "dividend_yield", "dividends", "expiry", "name", *conventions.NAMES)
_FLAG = re.compile(rf"--({'|'.join([*_GIVEN, 'columns', 'sheet', 'date_order']).replace('_', '-')})(?![\w-])")

if TYPE_CHECKING:
    _GivenName = str
else:
    _GivenName = Literal[_GIVEN]
Typed = Annotated[str, Field(max_length=2000)]


class _Upload(Terms):
    file: str
    """In base 64, since its encoding is for the reader to find."""
    given: dict[_GivenName, Typed]
    """What the file lacks, as it was typed."""
    use: Literal["bid-ask", "price", "volatility"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    columns: Typed = ""
    sheet: Typed = ""


@router.post("/desk/chain")
async def read_chain_file(request: Request) -> Response:
    """Answers with a calibration's `request`, its quotes' `places` in the file, and `notes` on the reading."""
    session = admit(request)
    answer = await session.checker.check(session.caller, _read, await read_body(request))
    return Response(answer, media_type="application/json")


def uploaded(file: str) -> bytes:
    try:
        data = base64.b64decode(file, validate=True)
    except ValueError:
        raise invalid("file", "It is not in base 64.") from None
    if len(data) > MAX_FILE_BYTES:
        raise invalid("file", f"It has over {MAX_FILE_BYTES:,} bytes. Use the `requote` command for a larger one.")
    return data


def _read(body: bytes) -> str:
    upload = validate(_Upload, decode(body))
    data = uploaded(upload.file)
    given = {name: Cell(text.strip(), name) for name, text in upload.given.items() if text.strip()}
    try:
        day_first = upload.date_order and upload.date_order == "dmy"
        columns, sheet = named_columns(filter(None, [upload.columns.strip()])), upload.sheet.strip() or None
        chain = read_chain(data, given, upload.use, day_first, columns, sheet, MOST_UNPACKED_BYTES)
    except InvalidRequest as refusal:
        errors = (FieldError(_as_fields(each.field), _as_fields(each.message)) for each in refusal.errors)
        raise InvalidRequest(errors) from None
    chain.notes = list(map(_as_fields, chain.notes))
    return json.dumps(asdict(chain))


def _as_fields(text: str) -> str:
    """The reader names the command's flags."""
    return _FLAG.sub(lambda flag: flag[1].replace("-", "_"), text)
