import codecs

import pytest

from requote.engine.spec.errors import InvalidRequest
from requote.service.documents.decoding import MAX_CONTAINERS, MAX_DEPTH, MAX_VALUES, decode

TEXT = '{\r\n "name": "Société 株 😀",\r\n "spot": [100, 1e-3]\r\n}\r\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_encoding_reads_the_same(encoding, mark):
    assert decode((mark + TEXT).encode(encoding)) == {"name": "Société 株 😀", "spot": [100, 0.001]}


@pytest.mark.parametrize(
    ("data", "field", "cause"),
    [
        (b'{"a": [{"b": 1, "b": 2}]}', "a[0].b", "repeated"),
        (b'{"a": [1, NaN]}', "a[1]", "NaN"),
        (b'{"a": -Infinity}', "a", "-Infinity"),
        (b'{"a": 1e999}', "a", "too large"),
        (b'{"a": ' + b"9" * 5000 + b"}", "a", "5,000 digits"),
        (rb'{"a": "\ud800"}', "a", "surrogate"),
        (rb'{"\ud800": 1}', r"\ud800", "surrogate"),
        (b"[" * (MAX_DEPTH + 1) + b"]" * (MAX_DEPTH + 1), "[0]" * MAX_DEPTH, "nested"),
        (b"[" * 100_000, "", "nested"),
        (b"[" + b"0," * (MAX_VALUES + 1) + b"0]", "", "values"),
        (b"[" + b"{}," * MAX_CONTAINERS + b"0]", "", "objects"),
        (b'{\n"a": "Soci\xe9t\xe9"}', "", "0xe9 on line 2"),
        (codecs.BOM_UTF16_LE + b"{", "", "UTF-16"),
        (b'{"a": 1,\n"b" 2}', "", "line 2, column 5"),
        (b" \n", "", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_refusal_names_the_field_and_the_cause(data, field, cause):
    with pytest.raises(InvalidRequest) as raised:
        decode(data)
    (error,) = raised.value.errors
    assert error.field == field
    assert cause in error.message
