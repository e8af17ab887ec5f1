"""From a path to bytes and text, within the limits on size that every format shares."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dcavity.errors import InputError
from dcavity.readers.matrix import option
from dcavity.resources import format_bytes, require_memory

# Real matrices shrink by a factor of 3 to 30.
FREE_BYTES = 64 * 2**20
MAX_EXPANSION = 100
# Empty rows cost memory but no room in the file, so a short header could claim any number.
FREE_ROWS = 10**7
ROWS_PER_ENTRY = 10
MAX_LINE = 2**16
# Peak memory while reading, for each byte of the unpacked file.
_OVERHEAD = 8

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_unpacked(unpacked: int, packed: int) -> None:
    """Refuse data that expand beyond reason or beyond memory."""
    if unpacked > (limit := FREE_BYTES + MAX_EXPANSION * packed):
        raise InputError(
            f"{format_bytes(packed)} of compressed data unpack to more than the limit of "
            f"{format_bytes(limit)}. If the file is sound, save it uncompressed."
        )
    require_memory(_OVERHEAD * unpacked, "Reading this file")


def check_shape(shape: tuple[int, ...], entries: int) -> None:
    """Refuse a size that the `entries` present in the file cannot account for."""
    size = " × ".join(f"{length:,}" for length in shape)
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"the size is {size}, but a matrix needs at least one row and column.")
    limit = FREE_ROWS + ROWS_PER_ENTRY * entries
    if max(shape) > limit:
        raise InputError(
            f"the header claims a size of {size}, too large for {entries:,} entries: "
            f"the limit is {limit:,} rows or columns."
        )


def load_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it begins like gzip, bzip2 or xz."""
    try:
        if path.is_char_device():
            raise InputError("this is a device, not a file.")
        require_memory(_OVERHEAD * path.stat().st_size, "Reading this file")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    for magic, unpack in _PACKERS.items():
        if re.match(magic, data):
            return _unpack(unpack, data)
    return data


def _unpack(unpack: Callable[..., Any], packed: bytes) -> bytes:
    source, unpacked = io.BytesIO(packed), io.BytesIO()
    try:
        with unpack(source) as stream:
            while piece := stream.read(2**23):
                unpacked.write(piece)
                # Against what has been consumed, so that a large bomb fails as soon as a small one.
                check_unpacked(unpacked.tell(), source.tell())
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the compressed file is truncated or damaged ({error}).") from None
    return unpacked.getvalue()


def decode(data: bytes, encoding: str | None) -> str:
    """Return text whose lines end in a line feed.

    Bytes of an undeclared code page become surrogates: they matter only if a label holds them.
    """
    if data[257:262] == b"ustar":
        raise InputError("this is a tar archive. Unpack it and name the file inside.")
    name = encoding or _marked_encoding(data)
    try:
        text = data.decode(name) if name else data.decode("utf-8", "surrogateescape")
    except LookupError:
        raise InputError(f"{option('encoding')}: {name!r} is not a text encoding.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not valid {name}: the file is truncated, or needs another "
            f"{option('encoding')}."
        ) from None
    # Files joined with `cat` have a byte-order mark in the middle.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"line {line_at(text, text.index(chr(0)))} holds binary data. The formats are Matrix "
            "Market, scipy .npz, MATLAB .mat (versions 5 to 7) and edge lists in plain text."
        )
    if not text or text.isspace():
        raise InputError("the file is empty.")
    for start in range(0, len(text) - MAX_LINE, MAX_LINE):
        if text.find("\n", start, start + MAX_LINE) < 0:
            raise InputError(
                f"line {line_at(text, start)} is longer than the limit of {MAX_LINE:,} characters."
            )
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of every ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, name in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if 2 * zeros.count(0) > len(zeros) and 0 not in others:
            return name
    return None


def line_at(text: str, position: int) -> int:
    """The number of the line that holds a character."""
    return text.count("\n", 0, position) + 1


def numbered_lines(text: str, first: int = 1) -> Iterator[tuple[int, str]]:
    """Yield the lines from number `first` on that are not blank, without copying the text."""
    number, start = 1, 0
    while start < len(text):
        stop = text.find("\n", start + 2**16)
        stop = len(text) if stop < 0 else stop
        piece = text[start:stop]
        if not piece.isspace():
            for index, line in enumerate(piece.split("\n"), number):
                if index >= first and line and not line.isspace():
                    yield index, line
        number, start = number + piece.count("\n") + 1, stop + 1
