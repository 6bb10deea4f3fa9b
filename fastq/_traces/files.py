"""From a path to text or an array: compression, size limits and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InvalidModelError, ModelTooLargeError

MAX_BYTES = 2**30  # after decompression
MAX_LINES = 20_000_000
MAX_LINE = 2**20  # characters

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive, a workbook or a .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _limit(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise ModelTooLargeError(
            f"the file holds more than the limit of {limit:,} {what}. Read it in parts."
        )


def as_path(path: Any) -> Path:
    """The path of a file that the user names."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidModelError(f"path is a {type(path).__name__}, but it must name a file")
    return Path(path).expanduser()


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file's bytes, decompressed if its first bytes call for that."""
    if path.exists() and not path.is_file():
        raise InvalidModelError("this is a folder, a pipe or a device, but it must be a file")
    _limit(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as raw:
        start = peek(raw)
        opener = next((o for mark, o in _OPENERS.items() if start.startswith(mark)), None)
        if opener is None:
            yield raw
            return
        try:
            with opener(raw) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InvalidModelError(f"the archive is damaged or cut short: {error}") from None


def peek(stream: Any) -> bytes:
    """The first bytes, which stay unread."""
    start: bytes = stream.read(4096)
    stream.seek(0)
    return start


def read_array(stream: Any) -> NDArray[Any]:
    """A .npy file, whose header is checked before memory is taken. Pickles are never loaded."""
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        _limit(max(shape, default=0), MAX_LINES, "rows")
        _limit(math.prod(shape) * dtype.itemsize, MAX_BYTES, "bytes")
        stream.seek(0)
        values = npy.read_array(stream, allow_pickle=False)
    except ModelTooLargeError:
        raise
    except ValueError as error:
        raise InvalidModelError(f"the array cannot be read: {error}") from None
    if stream.read(1):
        raise InvalidModelError("more data follows the first array. Save one array to a file.")
    return values


def detect_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark or the zero bytes of UTF-16 give away."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 4, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def _decoded(stream: Any, encoding: str, errors: str) -> Iterator[io.TextIOWrapper]:
    stream.seek(0)
    try:
        text = io.TextIOWrapper(stream, encoding, errors)
    except (LookupError, TypeError):
        raise InvalidModelError(f"encoding is {encoding!r}, which is no text encoding") from None
    try:
        yield text
    finally:
        text.detach()


def _survey(text: io.TextIOWrapper, stream: Any) -> None:
    """Check the limits in constant memory. The size that a gzip file declares proves nothing."""
    lines = pending = 0
    while block := text.read(MAX_LINE):
        if "\0" in block:
            line = lines + block.count("\n", 0, block.index("\0")) + 1
            raise InvalidModelError(
                f"line {line} holds a zero byte, so the file is binary or damaged, "
                "or needs another encoding="
            )
        breaks = block.count("\n")
        lines += breaks
        _limit(pending + (block.find("\n") if breaks else len(block)), MAX_LINE, "bytes a line")
        pending = len(block) - block.rfind("\n") - 1 + (0 if breaks else pending)
        _limit(lines, MAX_LINES, "lines")
        _limit(stream.tell(), MAX_BYTES, "bytes")


@contextmanager
def read_text(stream: Any, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """The text, with every line ending in LF.

    Digits are the same in all legacy code pages, so taking the wrong one can only garble names.
    """
    start = peek(stream)
    if not start:
        raise InvalidModelError("the file is empty")
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise InvalidModelError(f"this is {what}. Save the table as CSV or .npy.")
    known = encoding or detect_encoding(start)
    chosen = known or "utf-8"
    try:
        with _decoded(stream, chosen, "strict") as text:
            _survey(text, stream)
    except UnicodeError as error:
        if known:
            raise InvalidModelError(
                f"the text is not {known} ({error}). Give the right encoding=."
            ) from None
        chosen = "cp1252"
        with _decoded(stream, chosen, "replace") as text:
            _survey(text, stream)
    with _decoded(stream, chosen, "replace") as text:
        yield text
