"""A live book's valuation as it is stored: its totals as JSON, and its positions as templates beside their numbers."""

import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from requote.engine.live.templates import filled
from requote.engine.numerics.arrays import Row
from requote.engine.spec.books import Valuation
from requote.engine.spec.results import Notice
from requote.worker.formats import inflate

_LENGTH = struct.Struct("<Q")
_NO_POSITIONS, _NO_SERIAL = b'"positions":[]', b'"serial":""}'


def packed_sheet(deflated_text: bytes, numbers: Row) -> bytes:
    return _LENGTH.pack(numbers.size) + numbers.astype("<f8").tobytes() + deflated_text


@lru_cache(maxsize=20)
def _positions_in(sheet: bytes) -> bytes:
    """It is cached for a book's other subscribers."""
    numbers = np.frombuffer(sheet, "<f8", _LENGTH.unpack_from(sheet)[0], _LENGTH.size)
    return filled(inflate(sheet[_LENGTH.size + numbers.nbytes :]), numbers)


@dataclass(frozen=True)
class StoredValuation:
    """With no sheets, it is written with no positions."""

    serial: str
    """No other valuation of its book has it."""
    market_version: int
    book_version: int
    status: str
    answer: bytes
    sheets: Sequence[bytes]

    def json(self) -> bytes:
        if self.status != "succeeded":
            return self._failure().model_dump_json().encode()
        text = inflate(self.answer).removesuffix(_NO_SERIAL) + b'"serial":"%b"}' % self.serial.encode()
        before, _, after = text.rpartition(_NO_POSITIONS)
        return b'%b"positions":[%b]%b' % (before, b",".join(map(_positions_in, self.sheets)), after)

    def _failure(self) -> Valuation:
        """It has no figures, so that none of an earlier version is taken for this one's."""
        return Valuation(
            market_version=self.market_version,
            book_version=self.book_version,
            serial=self.serial,
            total=None,
            greeks=None,
            positions=[],
            scenarios=[],
            value_at_risk=[],
            seed=0,
            converged=False,
            warnings=[Notice(code="valuation_failed", message=json.loads(inflate(self.answer))["detail"])],
        )
