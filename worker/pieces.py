"""Documents with their large parts taken out, so that the store holds each part once for a caller, under its digest.

A *packed* document is `p`, the digests of the pieces that it needs, `:`, and its deflated text with a zero byte where
each piece goes. A piece is a packed document too. lua/pieces.lua keeps a piece for as long as any record holds a
document that needs it, so a surface, a curve, a history or a book's positions cost nothing more when they come again.

The text is cut at its brackets and is never parsed. So any JSON comes back to the byte, whatever its fields are.
"""

import hashlib
import re
import zlib
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from requote.engine.numerics.pauses import may_pause
from requote.worker.formats import deflate, inflate

_HEAD = re.compile(rb"p([0-9a-f]*):")
_HOLE = b"\0"
_DIGEST_LENGTH = 32
_TOKENS = re.compile(rb"\[[^\[\]]*+\]|\{[^\[\]{}]*+\}|[\[\]{}]")
"""A list with no list in it, an object with nothing nested in it, or else a single bracket."""
_LEAST_LIST, _LEAST_OTHER, _HOLE_BYTES = 384, 2048, 128
"""A plain list of so many bytes becomes a piece. Anything else is likelier to change with each tick, so it must be
larger, with each piece in it counted as so many bytes. A piece costs the store about 200 bytes beside its text."""
_CALLS_TO_STORE, _CALLS_TO_DOUBLE = 4, 10_000
"""Redis serves nobody else while it stores a request. It takes a call to hold a piece and so many more to store it, and
each time that a request has used so many calls, its further pieces must be twice as large."""
_DEEPEST = 64
"""Only brackets inside a string can be nested more deeply."""

Fetch = Callable[[list[str]], Sequence[bytes | None]]


@dataclass
class _Template:
    """Text with holes, and the digest of what fills each."""

    text: bytearray = field(default_factory=bytearray)
    needs: list[str] = field(default_factory=list)

    @property
    def head(self) -> bytes:
        return b"p%b:" % "".join(self.needs).encode()

    @property
    def digest(self) -> str:
        return hashlib.blake2b(self.head + self.text, digest_size=_DIGEST_LENGTH // 2).hexdigest()

    def is_large(self, scale: int) -> bool:
        plain_list = self.text.startswith(b"[") and not self.needs
        return len(self.text) + _HOLE_BYTES * len(self.needs) >= scale * (_LEAST_LIST if plain_list else _LEAST_OTHER)

    def packed(self) -> bytes:
        return self.head + deflate(bytes(self.text))

    def extend(self, other: "_Template") -> None:
        self.text += other.text
        self.needs += other.needs


class Packer:
    """Packs documents that are stored together. `pieces` gathers all that they need, but those that are `held`."""

    def __init__(self, held: Container[str] = ()) -> None:
        self._held, self._calls = held, 0
        self.pieces: dict[str, bytes] = {}

    def pack(self, text: bytes, shared: Iterable[bytes] = ()) -> bytes:
        """The document of the `shared` texts and then `text`. Each of those becomes a piece, however small it is."""
        whole = _Template()
        for each in shared:
            whole.extend(self._as_piece(self._cut(each)))
        whole.extend(self._cut(text))
        return whole.packed()

    def piece(self, text: bytes, needs: Sequence[str] = ()) -> str:
        """The digest of one that is not cut. It keeps others in the store, which `own_text` leaves out."""
        return self._as_piece(_Template(bytearray(text + _HOLE * len(needs)), list(needs))).needs[0]

    def _cut(self, text: bytes) -> _Template:
        templates, done = [_Template()], 0
        for token in _TOKENS.finditer(text):
            may_pause()
            start, end = token.span()
            opens, closes = text[start] in b"[{", text[end - 1] in b"]}"
            if opens and closes and end - start < _LEAST_LIST:
                continue
            if opens:
                if len(templates) > _DEEPEST:
                    continue
                templates[-1].text += text[done:start]
                templates.append(_Template())
                done = start
            if closes and len(templates) > 1:
                template = templates.pop()
                template.text += text[done:end]
                templates[-1].extend(
                    self._as_piece(template) if template.is_large(2 ** (self._calls // _CALLS_TO_DOUBLE)) else template
                )
                done = end
        whole, *unclosed = templates
        for template in unclosed:
            whole.extend(template)
        whole.text += text[done:]
        return whole

    def _as_piece(self, template: _Template) -> _Template:
        digest = template.digest
        self._calls += 1
        if digest not in self._held and digest not in self.pieces:
            self._calls += _CALLS_TO_STORE
            self.pieces[digest] = template.packed()
        return _Template(bytearray(_HOLE), [digest])


class Unpacked(NamedTuple):
    texts: list[bytes | None]
    """None for a document that is damaged, or that needs a piece that is damaged or missing."""
    found: set[str]
    """The digests of the pieces that were read."""


def is_packed(stored: bytes) -> bool:
    return _HEAD.match(stored) is not None


def own_text(digest: str, stored: bytes | None) -> bytes | None:
    """That of a `Packer.piece`; None if it is missing or damaged."""
    template = _read(stored) if stored else None
    return bytes(template.text).rstrip(_HOLE) if template and template.digest == digest else None


def holding(digests: Sequence[str], text: bytes) -> bytes:
    """A document that keeps some pieces in the store, beside a text of its own. `held` reads it."""
    return _Template(needs=list(digests)).head + text


def held(document: bytes) -> tuple[list[str], bytes]:
    head = _HEAD.match(document)
    digests = head[1].decode() if head else ""
    needs = [digests[at : at + _DIGEST_LENGTH] for at in range(0, len(digests), _DIGEST_LENGTH)]
    return needs, document[head.end() :] if head else document


def unpack(documents: Sequence[bytes], fetch: Fetch) -> Unpacked:
    """`fetch` gives the pieces of some digests. A document of format 1 or 2 has none, and is read as it is."""
    roots = list(map(_read, documents))
    pieces: dict[str, _Template | None] = {}
    level = roots
    while wanted := list({digest for template in level if template for digest in template.needs} - pieces.keys()):
        level = [_read(stored) if stored else None for stored in fetch(wanted)]
        for digest, template in zip(wanted, level, strict=True):
            may_pause()
            pieces[digest] = template if template and template.digest == digest else None

    def filled(template: _Template | None) -> bytes | None:
        may_pause()
        if template is None:
            return None
        first, *rest = bytes(template.text).split(_HOLE)
        parts = [first]
        for digest, after in zip(template.needs, rest, strict=True):
            if (text := filled(pieces[digest])) is None:
                return None
            parts += text, after
        return b"".join(parts)

    return Unpacked(list(map(filled, roots)), {digest for digest, template in pieces.items() if template})


def _read(stored: bytes) -> _Template | None:
    may_pause()
    needs, deflated = held(stored)
    with suppress(zlib.error):
        text = inflate(deflated)
        if text.count(_HOLE) == len(needs):
            return _Template(bytearray(text), needs)
    return None
