"""A command's input, and its complaints. Nothing here is slow to import, so a mistyped name is answered at once."""

import sys
from pathlib import Path


class BadArgument(Exception):
    """The file or the URL cannot be used. Each argument is a line that says why."""


def read_file(file: str, most_bytes: int | None = None) -> bytes:
    """A file on disk that has more than `most_bytes` is refused unread."""
    try:
        if file == "-":
            return sys.stdin.buffer.read()
        if most_bytes and Path(file).stat().st_size > most_bytes:
            raise BadArgument(f"{file} has over {most_bytes:,} bytes, which is the most that is read.")
        return Path(file).read_bytes()
    except OSError as error:
        raise BadArgument(f"Cannot read {file}: {error.strerror}.") from None


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def tell(command: str, *lines: str) -> None:
    for line in lines:
        print(f"requote {command}: {printable(line)}", file=sys.stderr)


def fail(command: str, status: int, *lines: str) -> int:
    tell(command, *lines)
    return status
