"""Excel's .xlsx files, through openpyxl. A sheet is then a plain table like any other."""

import csv
import io
import re
import zipfile
from typing import Any

from dcavity.errors import InputError
from dcavity.readers.files import (
    TEXT_OVERHEAD,
    beside_node_data,
    check_unpacked,
    library,
    parser_errors,
)
from dcavity.readers.matrix import LabelledMatrix, option, quote
from dcavity.readers.options import Reading
from dcavity.readers.tables.from_text import read_table

_CELLS = re.compile(r"(?m)\S\t+\S.*")
_MAX_ROWS = 2**20  # Excel's own limit.


def read_xlsx(data: bytes, reading: Reading) -> LabelledMatrix:
    """Read the sheet that the user named, or else the only one that holds a table."""
    library("defusedxml", ".xlsx")  # openpyxl parses with it if it is there.
    openpyxl = library("openpyxl", ".xlsx")
    with parser_errors(".xlsx"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), TEXT_OVERHEAD)
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        wanted = [name for name in sheets if reading.variable in (None, name)]
        texts = {name: text for name in wanted if (text := _as_text(sheets[name])).strip()}
        book.close()
    # A sheet of remarks has no rows of several cells.
    tables = {name: text for name, text in texts.items() if len(_CELLS.findall(text, 0, 2**16)) > 1}
    if not (texts := tables or texts) and reading.variable is None:
        raise InputError("the workbook holds no matrix: its sheets are empty.")
    name = next(iter(texts)) if len(texts) == 1 else beside_node_data(list(texts))
    if name is None:
        raise InputError(
            f"choose a filled sheet with {option('variable')}: the file holds "
            f"{', '.join(map(quote, sheets))}."
        )
    others = ", ".join(quote(other) for other in texts if other != name)
    reading.notes.append(f".xlsx, sheet {quote(name)}" + f", passing over {others}" * bool(others))
    reading.separator = "\t"
    return read_table(texts[name], reading)


def _as_text(sheet: Any) -> str:
    """A line for each row, so that a message's line is the sheet's row."""
    sheet.reset_dimensions()  # Some programs state a wrong range.
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MAX_ROWS:
            raise InputError(f"a sheet has more than the limit of {_MAX_ROWS:,} rows.")
        cells = [_as_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        writer.writerow(cells)
        if number % 1024 == 0:
            check_unpacked(text.tell(), TEXT_OVERHEAD)
    return text.getvalue()


def _as_cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())
