"""Text as rows of cells, and cells as the labels of nodes or as weights."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcavity.errors import InputError
from dcavity.readers.matrix import option, quote
from dcavity.readers.options import Reading
from dcavity.readers.text import UNDECODED, numbered_lines

SAMPLE_ROWS = 200
# A space stands for any run of spaces and tabs.
_SEPARATOR_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_SPACED_WITH_DECIMAL_COMMA = re.compile(r"\s*[^\s,]+\s+[^\s,]+\s+[-+]?\d[\d.]*(,\d\S*)?\s*")


class Row(NamedTuple):
    """Trimmed cells, without the empty ones at the end, and the line on which they start."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The text of a file from line `first` on."""

    text: str
    first: int
    comments: str
    separator: str = " "

    @property
    def separator_name(self) -> str:
        return _SEPARATOR_NAMES.get(self.separator, repr(self.separator))

    def lines(self, *, commented: bool = False) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not comments, or else those that are."""
        for item in numbered_lines(self.text, self.first):
            if (item[1].lstrip()[0] in self.comments) == commented:
                yield item

    def remarks(self, before: int) -> list[tuple[int, str]]:
        """The last comment lines above line `before`."""
        above = takewhile(lambda item: item[0] < before, numbered_lines(self.text, self.first))
        return [item for item in above if item[1].lstrip()[0] in self.comments][-SAMPLE_ROWS:]

    def sample(self) -> list[Row]:
        """The first rows: enough to tell what the table holds."""
        return list(islice(self.rows(), len(_first_lines(self))))

    def rows(self) -> Iterator[Row]:
        """Every row that holds something. A quoted cell may run over several lines."""
        lines = self.lines()
        for number, line in lines:
            try:
                cells = self.split(line, lines)
            except csv.Error as error:
                raise InputError(
                    f"line {number} has a quote that is not closed ({error})."
                ) from None
            if cells:
                yield Row(number, cells)

    def split(self, line: str, following: Iterator[tuple[int, str]] | None = None) -> list[str]:
        """The cells of one line."""
        spaced = self.separator == " " or (
            self.separator == "\t" and "\t" not in line and _is_spaced_numbers(line)
        )
        if spaced:
            line = line.replace("\t", " ").strip()
        if "#" in self.comments and " # " in line and '"' not in line:
            before = line.partition(" # ")[0]
            # "Gate # 4" is a name, so a remark can only follow a number or a spaced cell.
            if spaced or is_number(before.rpartition(self.separator)[2].strip()):
                line = before
        if '"' in line:
            cells = self._unquote(line, following or iter(()))
        else:
            cells = (
                [cell for cell in line.split(" ") if cell] if spaced else line.split(self.separator)
            )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _unquote(self, line: str, following: Iterator[tuple[int, str]]) -> list[str]:
        def source() -> Iterator[str]:
            yield line + "\n"
            for _, more in islice(following, 100):
                yield more + "\n"
            raise csv.Error("no end in sight")

        return next(csv.reader(source(), delimiter=self.separator, skipinitialspace=True))


def _first_lines(table: Table) -> list[tuple[int, str]]:
    lines, characters = [], 0
    for item in islice(table.lines(), SAMPLE_ROWS):
        lines.append(item)
        if (characters := characters + len(item[1])) > 2**18 and len(lines) > 4:
            break
    return lines


def open_table(text: str, reading: Reading) -> Table:
    """Settle the separator: the user's, the one that a first line declares, or the evident one."""
    comments = "#%" if reading.comments is None else reading.comments
    table, separator = Table(text, reading.skip_rows + 1, comments), reading.separator
    sample = _first_lines(table)
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[ ,;]*', sample[0][1])):
        table, separator = replace(table, first=sample[0][0] + 1), separator or declared[1]
    if separator is not None:
        by_name = {name: mark for mark, name in _SEPARATOR_NAMES.items()} | {r"\t": "\t"}
        separator = by_name.get(separator, separator)
        if len(separator) != 1 or separator in '"\n\r':
            raise InputError(
                f"separator must be one character, 'tab' or 'space', not {separator!r}."
            )
        return replace(table, separator=separator)
    if not sample:
        raise InputError(
            f"the file holds no edges, only comments or skipped lines. See {option('comments')}."
        )
    return replace(table, separator=_evident_separator(sample))


def _evident_separator(sample: list[tuple[int, str]]) -> str:
    # Titles stand at the top, so the later lines decide.
    filled = [line for _, line in sample if line.strip(" \t;,|")]
    lines = [re.sub(r'"[^"]*"', "q", line) for line in filled[len(filled) // 2 :]]
    for mark in _SEPARATOR_NAMES:
        trimmed = (line.strip().strip(mark) for line in lines)
        holding = sum(
            mark in (line.replace("\t", " ") if mark == " " else line) for line in trimmed
        )
        if 2 * holding < max(len(lines), 1):
            continue
        if mark == "\t" and any(_is_spaced_numbers(line) for line in filled):
            return " "
        if mark == "\t" and all(",\t" in line or ";\t" in line for line in lines):
            continue
        if mark == "," and all(_SPACED_WITH_DECIMAL_COMMA.fullmatch(line) for line in lines):
            return " "
        return mark
    number, line = sample[-1]
    raise InputError(
        f"line {number} is {quote(line)}, but an edge list has two nodes on each line. "
        f"If they are there, give {option('separator')}."
    )


def _is_spaced_numbers(line: str) -> bool:
    """Whether spaces part numbers, as in files that mix them with tabs."""
    return re.search(r"\d +[-+]?\d", line) is not None and all(map(is_number, line.split()))


# Cells as labels and weights

_EXPONENT = r"[eE][-+]?\d+|[dD][-+]\d+"  # Fortran writes 1.0D+00
_NUMBER = re.compile(rf"[-+−]?[.,]?\d[\d.,'’\u00a0\u202f]*({_EXPONENT})?")
# No leading zeros: 007 is a name. Tables of floats write 7 as 7.0 or 7.000e+00.
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,18})([.,]0+)?|\d(\.\d{1,30})?[eE]\+\d\d")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
MISSING = re.compile(r"(?i)#(N/A|[A-Z/0]+[!?])|n/?a|[-+]?nan|[-+]?inf(inity)?|null|none|-|\?")
_OTHER_COLUMNS = f"If this column holds no weights, choose others with {option('columns')}."
_PIECE = 2**15  # indices that are widened at a time, within the cache


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number in any convention."""
    return _NUMBER.fullmatch(cell) is not None


def _grammar(point: str) -> re.Pattern[str]:
    thousands = "[" + ",."[point == ","] + " '’\u00a0\u202f]"
    whole = rf"\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+"
    return re.compile(rf"[-+]?(({whole})([{point}]\d*)?|[{point}]\d+)({_EXPONENT})?")


_GRAMMARS = {point: _grammar(point) for point in ".,"}


def read_weights(
    cells: np.ndarray,
    separator: str,
    reading: Reading,
    where: Callable[[int], str],
    advice: str = _OTHER_COLUMNS,
) -> np.ndarray:
    """Read numbers in the one convention that fits them all."""
    codes, distinct = _factorized(cells)
    words = [word.replace("−", "-") for word in distinct]

    def show(word: int) -> str:
        return f"{where(int(np.argmax(codes == word)))}: the weight {quote(distinct[word])}"

    misfit = {
        point: next((k for k, word in enumerate(words) if not grammar.fullmatch(word)), None)
        for point, grammar in _GRAMMARS.items()
        if reading.decimal in (None, point)
    }
    fitting = [point for point, word in misfit.items() if word is None]
    if not fitting:
        word = max(k for k in misfit.values() if k is not None)
        if is_number(words[word]):
            raise InputError(
                f"{show(word)} does not use the same decimal mark as the rest of the column "
                f"or as {option('decimal')}."
            )
        raise InputError(f"{show(word)} is not a finite number. {advice}".rstrip())
    if len(fitting) == 2:
        # Only where semicolons hint at a decimal comma can 1.234 mean a thousand.
        doubtful = "[.,]" if separator == ";" else ","
        for k, word_text in enumerate(words):
            if re.search(doubtful, word_text):
                raise InputError(
                    f"{show(k)} may have a decimal mark or a thousands separator. "
                    f"Give the decimal mark with {option('decimal')}."
                )
    point = fitting[0]
    plain = str.maketrans(dict.fromkeys(",. '’\u00a0\u202f") | {point: ".", "d": "e", "D": "e"})
    values = np.array([float(word.translate(plain)) for word in words])
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{show(int(finite.argmin()))} is not a finite number.")
    reading.notes += ["read decimal commas"] * (point == ",")
    return values[codes]


def may_be_plain(separator: str, reading: Reading) -> bool:
    """Whether 1.234 is a little over 1 in this table, so that a plain parser may read it."""
    return reading.decimal == "." or (reading.decimal is None and separator != ";")


def read_labels(
    cells: np.ndarray, reading: Reading, where: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted labels, and the index of each cell among them."""
    if cells.dtype != object:
        return ranked(cells)
    codes, distinct = _factorized(cells)

    def show(word: int) -> str:
        return f"{where(int(np.argmax(codes == word)))}: the node {quote(distinct[word])}"

    words, notes = _decoded(distinct.tolist(), show)
    reading.notes += [note for note in notes if note not in reading.notes]
    words = list(map(normalised, words))
    numbers = None if reading.text_labels else _whole_numbers(words, np.bincount(codes), show)
    if numbers is None:
        _point_out_look_alikes(words, reading)
    labels, rank = np.unique(
        np.array(words, dtype=object) if numbers is None else numbers, return_inverse=True
    )
    return labels, rank[codes]


def normalised(name: str) -> str:
    """One spelling of a name typed with composed or combining accents, plain or no-break spaces."""
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ")


def ranked(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct whole numbers in order, and the index of each number among them."""
    if numbers.min() < 0 or (top := int(numbers.max())) > min(8 * len(numbers), 2**31 - 2):
        codes, distinct = pd.factorize(numbers)
        labels, rank = np.unique(distinct, return_inverse=True)
        return labels.astype(np.int64), rank[codes]
    present = np.zeros(top + 1, bool)
    for start in range(0, len(numbers), _PIECE):
        present[numbers[start : start + _PIECE].astype(np.intp)] = True
    labels = np.flatnonzero(present)
    if labels[-1] - labels[0] < len(labels):
        return labels, numbers - int(labels[0])
    return labels, look_up(np.cumsum(present, dtype=np.int32) - 1, numbers)


def look_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    """``table[index]``, twice as quickly if the index has 32 bits."""
    found = np.empty(len(index), table.dtype)
    for start in range(0, len(index), _PIECE):
        found[start : start + _PIECE] = table.take(index[start : start + _PIECE])
    return found


def _factorized(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each cell among the distinct ones, and those in the order of their first use."""
    codes, distinct = pd.factorize(cells)
    if not UNDECODED.search("".join(distinct)):
        return codes, distinct
    # pandas 2 takes all words with bytes that are not UTF-8 for one and the same.
    index: dict[str, int] = {}
    codes = np.array([index.setdefault(cell, len(index)) for cell in cells])
    return codes, np.array(list(index), object)


def _decoded(words: list[str], show: Callable[[int], str]) -> tuple[list[str], list[str]]:
    """Accept a legacy code page only if every name reads as a Western one in Windows-1252."""
    if not UNDECODED.search("".join(words)):
        return words, []
    western = [
        word.encode("utf-8", "surrogateescape").decode("cp1252", "replace") for word in words
    ]
    for k, word in enumerate(western):
        accents = [letter for letter in word if not letter.isascii()]
        plain = sum(letter.isascii() and letter.isalpha() for letter in word)
        is_word = len(accents) <= plain and all(c.isalpha() or c in "’‘“”–—\u00a0" for c in accents)
        if accents and not (is_word and len(accents) == len(UNDECODED.findall(words[k]))):
            raise InputError(
                f"{show(k)} is not in UTF-8, or other names are not. Name the file's code page "
                f"with {option('encoding')}, such as cp1252, cp1251 or gbk."
            )
    return western, [
        f"took the names for Windows-1252; {option('encoding')} sets another code page"
    ]


def _point_out_look_alikes(words: list[str], reading: Reading) -> None:
    """Point out names that may be one node typed in two ways. Only the user can know."""
    seen: dict[str, str] = {}
    for word in words:
        other = seen.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), word)
        if other != word:
            fact = f"kept similar names apart, such as {quote(other)} and {quote(word)}"
            reading.notes.append(fact)
            if not reading.text_labels:
                reading.doubts.append(f"{fact}. If that is right, give {option('text_labels')}.")
            return


def _whole_numbers(
    words: list[str], uses: np.ndarray, show: Callable[[int], str]
) -> np.ndarray | None:
    """The labels as integers if they all are. A stray word among numbers is refused."""
    numbers = [whole_number(word) for word in words]
    others = [k for k, number in enumerate(numbers) if number is None]
    if not others:
        return np.array(numbers, dtype=np.int64)
    advice = f"If it is a node, give {option('text_labels')}"
    names = [k for k in others if not is_number(words[k])]
    if not names:
        for k in others:
            if _FRACTION.fullmatch(words[k]):
                raise InputError(
                    f"{show(k)} is not a whole number. {advice}; if it is a weight, "
                    f"{option('columns')}; if an entry of a matrix, {option('format', 'dense')}."
                )
    elif len(words) > 2 * len(names):
        for k in names:
            if MISSING.fullmatch(words[k]) or (len(names) <= 2 and uses[k] == 1):
                raise InputError(
                    f"{show(k)} is not a number like the others. {advice}; if it is a title, "
                    f"{option('skip_rows')}."
                )
    return None


def whole_number(word: str) -> int | None:
    """The number of the node that a cell names, if it names one by number."""
    if word.isdecimal() and len(word) < 19 and word[0] != "0":
        return int(word)
    if not _WHOLE.fullmatch(word) or re.fullmatch(r"\d{1,3}[.,]000", word):  # 1,000 is not 1
        return None
    value = Decimal(word.replace(",", "."))
    return int(value) if value == int(value) and abs(value) < 2**63 else None
