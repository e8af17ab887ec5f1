"""`read_matrix`: recognise a file by its content and hand it to its reader."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from dcavity.errors import InputError
from dcavity.readers.binary import is_mat, read_mat, read_npz
from dcavity.readers.edges import Dialect, read_edge_list
from dcavity.readers.files import decode, load_bytes
from dcavity.readers.market import is_matrix_market, read_matrix_market
from dcavity.readers.matrix import LabelledMatrix, option
from dcavity.readers.pairs import check_rule


def read_matrix(
    path: str | os.PathLike[str],
    *,
    symmetrize: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    columns: Sequence[str | int] | None = None,
    comments: str | None = None,
    text_labels: bool = False,
    bipartite: bool | None = None,
) -> LabelledMatrix:
    """Read a Matrix Market, scipy .npz or MATLAB .mat file, or an edge list.

    The file may be compressed with gzip, bzip2 or xz. Most files need no option: where one is
    ambiguous, the error names the line and the option that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    symmetrize : {"mean", "sum", "max"}, optional
        How to combine A_ij with A_ji, or the weights that an edge list gives for one pair.
    variable : str, optional
        The matrix in a .mat file, such as "W" or "Problem.A".
    encoding : str, optional
        The code page of a text file, such as "cp1251".
    separator : str, optional
        What parts the cells of an edge list: one character, "tab" or "space". This option and
        those below apply to edge lists only.
    decimal : {".", ","}, optional
        The decimal mark of the weights.
    header : bool, optional
        Whether the first row names the columns.
    skip_rows : int
        The number of lines to ignore at the top of the file.
    columns : sequence of str or int, optional
        The two columns of nodes, then the column of weights if there is one: names, or positions
        counted from 1.
    comments : str, optional
        The characters that begin a comment line. By default # and %.
    text_labels : bool
        Keep the labels as text, even those that look like numbers.
    bipartite : bool, optional
        Whether the two columns hold different kinds of node. The matrix then has a row for each
        of the first kind and a column for each of the second. KONECT's files say so themselves.

    Returns
    -------
    LabelledMatrix
        It has `.shape`, `.tocsr()`, `.labels` and `.notes`, and `spectral_density` accepts it.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large.
    """
    check_rule(symmetrize)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(skip_rows, int) or skip_rows < 0:
        raise InputError(f"skip_rows must be a whole number, 0 or more, not {skip_rows!r}.")
    if isinstance(columns, str):
        columns = columns.split(",")
    dialect = Dialect(
        separator, decimal, header, skip_rows, columns, comments, text_labels, bipartite
    )
    try:
        return _read(Path(path).expanduser(), dialect, symmetrize, variable, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _read(
    path: Path, dialect: Dialect, rule: str | None, variable: str | None, encoding: str | None
) -> LabelledMatrix:
    data = load_bytes(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if is_mat(data):
        _refuse_options(dialect, "a .mat file")
        return read_mat(data, path.stat().st_size or len(data), variable, rule)
    if variable is not None:
        raise InputError(f"{option('variable')} applies to .mat files only.")
    if data.startswith(b"PK\3\4"):
        _refuse_options(dialect, "an .npz file")
        return read_npz(data, path.stat().st_size or len(data), rule)
    if suffix in (".npz", ".mat"):
        versions = " of MATLAB 5 to 7" if suffix == ".mat" else ""
        raise InputError(f"the file is truncated, or is not a {suffix} file{versions}.")
    text = decode(data, encoding)
    del data
    # Without its banner, the size line of a Matrix Market file would pass for an edge.
    if is_matrix_market(text) or suffix == ".mtx":
        _refuse_options(dialect, "a Matrix Market file")
        return read_matrix_market(text, rule)
    return read_edge_list(text, dialect, rule)


def _refuse_options(dialect: Dialect, kind: str) -> None:
    defaults = asdict(Dialect())
    for name, value in asdict(dialect).items():
        if value != defaults[name]:
            raise InputError(f"{option(name)} applies to edge lists, but this is {kind}.")
