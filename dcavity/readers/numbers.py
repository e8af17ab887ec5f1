"""Numbers from text: millions of them quickly if they are tidy, one at a time if not."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import scipy.io

from dcavity.errors import InputError
from dcavity.readers.text import show_line

# Characters at a time: checks then stay in the cache, and the parser reuses its memory.
_CHUNK, _BLOCK = 2**17, 2**22
_SENTINEL = b"7e19"
_HEADER = b"%%%%MatrixMarket matrix coordinate complex general\n%d %d %d\n"
_NODE_ZERO = 2**31 - 1  # Matrix Market counts from 1, so node 0 travels under this number.
# The bits that hold the values of the last k of eight ASCII digits.
_LAST_DIGITS = np.array([0x0F0F0F0F0F0F0F0F >> 64 - 8 * k << 64 - 8 * k for k in range(9)], "u8")
# Fortran writes 1.5D+03, and 1.5+103 when the exponent needs the letter's room.
_FORTRAN_EXPONENT = re.compile(r"[dD]|(?<=[\d.])(?=[-+]\d{3}$)")


def tidy_columns(text: str, start: int, width: int, separator: str) -> list[np.ndarray] | None:
    """The columns of the text from `start` on, or None unless it is tidy.

    Every line of a tidy text holds `width` whole numbers, or two whole numbers and a real one.
    None has a leading zero, since the label 007 is not 7.
    """
    if not separator.isascii() or separator in "+-.eE0123456789":
        return None
    columns = _whole_columns(text, start, width, separator.encode())
    if columns is None and width == 3:
        chunks, blocks = _chunks(text, start), []
        while block := list(islice(chunks, _BLOCK // _CHUNK)):
            if (found := _weighted_pairs(block, separator.encode())) is None:
                return None
            blocks.append(found)
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)] or None
    return columns


def _chunks(text: str, start: int) -> Iterator[bytes]:
    """Whole lines, with a line feed before the first and after the last."""
    end = len(text)
    while end > start and text[end - 1] == "\n":
        end -= 1
    while start < end:
        stop = text.find("\n", start + _CHUNK, end)
        stop = end if stop < 0 else stop
        yield f"\n{text[start:stop]}\n".encode("ascii", "replace")
        start = stop + 1


def _scan(chunk: bytes) -> tuple[int, bool] | None:
    """The number of words, and whether one of them is 0. None if a number begins like 007."""
    codes = np.frombuffer(chunk, np.uint8)
    is_blank = codes <= ord(" ")
    begins = is_blank[:-2] > is_blank[1:-1]
    words = int(np.count_nonzero(begins))
    begins &= codes[1:-1] == ord("0")
    if (begins & (codes[2:] - ord("0") <= 9)).any():
        return None
    return words, bool((begins & is_blank[2:]).any())


def _whole_columns(text: str, start: int, width: int, separator: bytes) -> list[np.ndarray] | None:
    row, parts = separator * (width - 1) + b"\n", []
    for chunk in _chunks(text, start):
        codes = np.frombuffer(chunk, np.uint8)
        ends = np.flatnonzero(codes - ord("0") > 9)
        digits = ends[1:] - ends[:-1] - 1
        if codes.take(ends[1:]).tobytes() != row * (len(digits) // width) or digits.min() == 0:
            return None
        if ((codes[1:].take(ends[:-1]) == ord("0")) & (digits > 1)).any():
            return None
        if digits.max() <= 8:
            parts.append(_short_numbers(chunk, ends[1:], digits))
            continue
        numbers = np.fromstring(chunk.replace(separator, b" "), np.int64, sep=" ")
        # A number too long for 64 bits has become the largest one.
        if (top := numbers.max()) == 2**63 - 1:
            return None
        parts.append(numbers.astype(np.int32) if top < 2**31 else numbers)
    if not parts:
        return None
    return [np.concatenate([part[k::width] for part in parts]) for k in range(width)]


def _short_numbers(chunk: bytes, ends: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """The numbers of up to eight digits before these positions, each read as one 64-bit word.

    >>> _short_numbers(b"12345678 90 ", np.array([8, 11]), np.array([8, 2])).tolist()
    [12345678, 90]
    """
    words = np.ndarray(len(chunk), "<u8", bytes(8) + chunk, strides=(1,))[ends]
    words &= _LAST_DIGITS.take(digits)
    # Join neighbouring digits, then pairs of them, then fours.
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        words *= (10 ** (bits // 8) << bits) + 1
        words >>= bits
        words &= mask
    return words.astype(np.int32)


def _weighted_pairs(chunks: list[bytes], separator: bytes) -> list[np.ndarray] | None:
    """Lines of two nodes and a weight, by scipy's parser, which is fast and exact but lenient.

    It ignores whatever follows the last number that it needs: it reads 1,5 as 1 and 1.5D+03 as
    1.5. So each line gets a fourth number, which arrives only if the three before it were sound.
    """
    ending, zero = b" %b\n" % _SENTINEL, b"%d" % _NODE_ZERO
    pieces, lines, zeros = [], 0, 0
    for chunk in chunks:
        codes = np.frombuffer(chunk, np.uint8)
        rows = int(np.count_nonzero(codes == ord("\n"))) - 1
        if separator > b" ":
            is_cut = codes == ord(separator)
            if np.count_nonzero(is_cut) != 2 * rows or b" " in chunk or b"\t" in chunk:
                return None
            chunk = (codes - is_cut * np.uint8(ord(separator) - ord(" "))).tobytes()
        if (found := _scan(chunk)) is None or found[0] != 3 * rows:
            return None
        if found[1]:
            plain = chunk.replace(b"\t", b" ")
            chunk = plain.replace(b"\n0 ", b"\n%b " % zero).replace(b" 0 ", b" %b " % zero)
            zeros += (len(chunk) - len(plain)) // (len(zero) - 1)
        pieces.append(memoryview(chunk.replace(b"\n", ending))[len(ending) :])
        lines += rows
    stream = io.BytesIO(b"".join([_HEADER % (_NODE_ZERO, _NODE_ZERO, lines), *pieces]))
    try:
        entries = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError):  # The careful path reads it or names the fault.
        return None
    weight, nodes = entries.data.real.copy(), [entries.row, entries.col]
    for column in nodes:
        column += 1
        zeros -= int(np.count_nonzero(is_zero := column == _NODE_ZERO))
        column[is_zero] = 0
    is_sound = not zeros and (entries.data.imag == float(_SENTINEL)).all()
    return [*nodes, weight] if is_sound and np.isfinite(weight).all() else None


def real_table(lines: Iterable[str], width: int, separator: str | None = None) -> np.ndarray | None:
    """Rows of `width` finite numbers, or None if any line is not such a row."""
    try:
        table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == width and np.isfinite(table).all() else None


def to_number(word: str) -> float:
    """A finite number as C or Fortran writes it. Raises ValueError for anything else.

    >>> to_number("1.5D+03"), to_number(".5-100")
    (1500.0, 5e-101)
    """
    try:
        value = float(word)
    except ValueError:
        value = float(_FORTRAN_EXPONENT.sub("e", word.replace("−", "-")))
    if not math.isfinite(value) or "_" in word:
        raise ValueError(word)
    return value


def numbers_in(words: list[str], number: int, line: str) -> list[float]:
    """The `words` of a line as numbers."""
    try:
        return [to_number(word) for word in words]
    except ValueError:
        raise InputError(
            f"{show_line(number, line)}, but should hold finite numbers written like 12 or -1.5e3."
        ) from None


def nodes_in(words: list[str], size: int, number: int, line: str) -> list[int]:
    """The `words` of a line as nodes that the file counts from 1, now counted from 0."""
    nodes = [int(word) - 1 if word.isdecimal() and len(word) < 19 else -1 for word in words]
    if nodes and not 0 <= min(nodes) <= max(nodes) < size:
        raise InputError(f"{show_line(number, line)}, but nodes run from 1 to {size}.")
    return nodes
