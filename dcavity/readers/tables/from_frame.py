"""pandas DataFrames and arrays, as a whole matrix or as a list of edges."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from dcavity.errors import InputError
from dcavity.readers.entries import from_array
from dcavity.readers.matrix import LabelledMatrix, count, option, quote
from dcavity.readers.options import Reading
from dcavity.readers.tables import dense
from dcavity.readers.tables.cells import SAMPLE_ROWS, Row
from dcavity.readers.tables.columns import choose_columns
from dcavity.readers.tables.edge_list import EdgeColumns, from_edge_columns
from dcavity.readers.tables.header import Layout

_FOR_EDGES = ("columns", "weight", "duplicates", "text_labels")


def read_array(array: Any, kind: str, reading: Reading) -> LabelledMatrix:
    """An array is a matrix, unless the user says that its rows, or its 2 or 3 rows, list edges."""
    if reading.format != "edges" and reading.columns is None:
        if given := [name for name in (*_FOR_EDGES, "bipartite") if name in reading.given]:
            raise InputError(f"{option(given[0])} applies to edge lists, but this is {kind}.")
        return from_array(array, kind, reading)
    if sp.issparse(array) or array.ndim != 2:
        raise InputError(f"{kind} is no table of edges.")
    is_sideways = array.shape[0] in (2, 3) and array.shape[1] > 3 and reading.columns is None
    return _read_edges(pd.DataFrame(array.T if is_sideways else array), kind, reading)


def read_frame(frame: pd.DataFrame, reading: Reading) -> LabelledMatrix:
    """Read a DataFrame as what the user says it is, or else as what it looks like."""
    if frame.empty:
        raise InputError("it is empty.")
    said_edges = reading.format == "edges" or not set(_FOR_EDGES).isdisjoint(reading.given)
    if reading.format != "dense" and said_edges:
        return _read_edges(frame, "DataFrame", reading)
    numbers = frame
    # read_csv leaves the names of the rows in a first column.
    first = frame.iloc[:, 0]
    if frame.shape[1] > 2 and first.is_unique:
        is_square = frame.shape[1] == len(frame) + 1
        repeats_names = is_square and set(map(str, first)) == set(map(str, frame.columns[1:]))
        is_unnamed = str(frame.columns[0]) == "Unnamed: 0" or not _is_numeric(first)
        if repeats_names:
            numbers = (
                frame.iloc[:, 1:].set_axis(list(first)).rename(columns={str(k): k for k in first})
            )
        elif is_unnamed and (frame.shape[1] > 3 or reading.format):
            numbers = frame.iloc[:, 1:].set_axis(list(first))
    numbers = numbers.infer_objects()
    if all(_is_numeric(column) for _, column in numbers.items()):
        is_complex = any(dtype.kind == "c" for dtype in numbers.dtypes)
        values = numbers.to_numpy(complex if is_complex else float, na_value=np.nan)
        if reading.format == "dense" or _is_matrix(numbers, values):
            return _read_dense(numbers, values, reading)
    elif reading.format == "dense":
        raise InputError("a matrix holds numbers only, but some of these columns do not.")
    return _read_edges(frame, "DataFrame", reading)


def _is_numeric(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column))


def _is_whole(values: np.ndarray) -> bool:
    return not np.iscomplexobj(values) and bool(
        (np.abs(values) < 2**53).all() and not (values % 1).any()
    )


def _is_matrix(frame: pd.DataFrame, values: np.ndarray) -> bool:
    if frame.shape[0] == frame.shape[1] and set(frame.index) == set(frame.columns):
        return True
    if dense.name_edges([str(name) for name in frame.columns]):
        return frame.shape[1] > 4 and dense.is_symmetric(values)
    has_row_names = not pd.api.types.is_integer_dtype(frame.index)
    could_be_edges = frame.shape[1] in (2, 3) and _is_whole(values[:, :2]) and not has_row_names
    return not could_be_edges or (len(frame) == 3 and dense.is_symmetric(values))


def _read_dense(frame: pd.DataFrame, values: np.ndarray, reading: Reading) -> LabelledMatrix:
    if not (finite := np.isfinite(values)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(
            f"row {quote(frame.index[row])} has {values[row, column]} in column "
            f"{quote(frame.columns[column])}. If that means no edge, use fillna(0)."
        )
    rows, columns = (
        None if axis.equals(pd.RangeIndex(len(axis))) else axis.tolist() for axis in frame.axes
    )
    if set(frame.index) == set(frame.columns) and (rows or columns):
        rows, columns = frame.index.tolist(), frame.columns.tolist()
    elif rows and columns and set(map(str, rows)) == set(columns):  # read_csv(index_col=0)
        columns = list(map({str(row): row for row in rows}.get, columns))
    return dense.from_dense(values, rows, columns, "DataFrame as a matrix", reading, digits=False)


def _read_edges(frame: pd.DataFrame, kind: str, reading: Reading) -> LabelledMatrix:
    def cells_of(rows: pd.DataFrame) -> list[list[str]]:
        return rows.astype(object).where(rows.notna(), "").map(str).to_numpy().tolist()

    def describe(edge: int) -> str:
        cells = cells_of(frame.iloc[edge : edge + 1])[0]
        return f"row {frame.index[edge]} is {quote(' '.join(cells))}"

    if frame.empty:
        raise InputError("there are no edges.")
    is_named = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    names = [str(name) for name in frame.columns] if is_named else None
    sample = [Row(k, cells) for k, cells in enumerate(cells_of(frame.head(SAMPLE_ROWS)))]
    layout = Layout([], names, sample, unit="row")
    chosen = choose_columns(layout, reading)
    columns = [frame.iloc[:, k].infer_objects() for k in chosen]
    for k, column in zip(chosen, columns, strict=True):
        if (missing := column.isna().to_numpy()).any():
            row = describe(int(missing.argmax()))
            raise InputError(f"{row}: column {layout.title(k)} is empty.")
    reading.notes.append(f"{kind} as an edge list, {count(len(frame), 'row')}")
    return from_edge_columns(
        EdgeColumns(_cells(columns, reading), layout, chosen, describe), reading
    )


def _cells(columns: list[pd.Series], reading: Reading) -> list[np.ndarray]:
    """Whole numbers for nodes and finite ones for weights where they are. Text for all else."""

    def as_text(column: pd.Series) -> np.ndarray:
        return np.array([str(value) for value in column], object)

    def are_whole(column: pd.Series) -> bool:
        is_integer = pd.api.types.is_signed_integer_dtype(column)
        return is_integer or (_is_numeric(column) and _is_whole(column.to_numpy(float)))

    numbered = not reading.text_labels and all(map(are_whole, columns[:2]))
    cells = [column.to_numpy(np.int64) if numbered else as_text(column) for column in columns[:2]]
    for column in columns[2:]:
        dtype = complex if column.dtype.kind == "c" else float
        is_finite = _is_numeric(column) and np.isfinite(column.to_numpy(dtype)).all()
        cells.append(column.to_numpy(dtype) if is_finite else as_text(column))
    return cells
