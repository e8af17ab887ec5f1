"""From a path to bytes: compression, archives, and the limits on size that every format shares.

Nothing is unpacked to disk, and nothing is allocated on a header's word.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any

from dcavity import resources
from dcavity.errors import InputError
from dcavity.readers.matrix import option, quote
from dcavity.readers.options import Reading
from dcavity.resources import format_bytes, require_memory

# Empty rows cost memory but no room in the file, so a short header could claim any number.
FREE_ROWS = 10**7
ROWS_PER_ENTRY = 10
# Peak memory while reading, for each byte of the unpacked file.
BINARY_OVERHEAD, TEXT_OVERHEAD, MARKUP_OVERHEAD = 4, 8, 40
_PIECE = 2**20

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def check_unpacked(size: int, overhead: int = BINARY_OVERHEAD) -> None:
    """Refuse to unpack `size` bytes unless there is memory to read them."""
    require_memory(
        overhead * size,
        f"Reading {format_bytes(size)} of unpacked data",
        f"The limit is 1/{overhead} of the available memory.",
    )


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
    """Return a file's content, unpacked."""
    try:
        if path.is_char_device():
            raise InputError("this is a device, not a file.")
        check_unpacked(path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    return unpacked(data)


def unpacked(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz if the data begin like one of them."""
    unpack = next((way for magic, way in _PACKERS.items() if re.match(magic, data)), None)
    if unpack is None:
        return data
    free, plain = resources.available_memory(), io.BytesIO()
    with refusing_damage("compressed"), unpack(io.BytesIO(data)) as stream:
        piece = stream.read(_PIECE)
        if piece.count(0) == _PIECE:
            raise InputError("the file unpacks to nothing but zero bytes.")
        overhead = BINARY_OVERHEAD if 0 in piece else TEXT_OVERHEAD
        while piece:
            plain.write(piece)
            if plain.tell() > max(free // overhead, _PIECE):
                raise InputError(
                    f"the file unpacks to more than the limit of {format_bytes(free // overhead)}, "
                    f"which is 1/{overhead} of the available memory."
                )
            piece = stream.read(_PIECE)
    return plain.getvalue()


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn the failure of another library's parser into a refusal."""
    try:
        with warnings.catch_warnings():
            # They warn of parts that hold no entries, such as a sheet's styles.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The parsers raise a dozen kinds of error on damaged input.
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"the {kind} file is truncated or damaged ({reason}).") from error


def library(name: str, kind: str) -> Any:
    """Import a library of the extra `formats`."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"reading {kind} needs {name.partition('.')[0]}: pip install 'dcavity[formats]'."
        ) from None


# Archives

_COMPANION = re.compile(
    r"(?i)(readme|licen[cs]e|copying|citation|thumbs\.db|meta\.|ent\.|rel\.|\.).*"
    r"|.*\.(md|html?|pdf|png|jpe?g|svg|bib|rst|py|m|r)"
)


def is_tar(data: bytes) -> bool:
    """Whether the data begin like a tar archive."""
    return data[257:262] == b"ustar"


def zip_names(data: bytes) -> list[str] | None:
    """The files in a zip archive, or None if the data do not begin like one."""
    if not data.startswith((b"PK\3\4", b"PK\5\6")):
        return None
    with refusing_damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return [member.filename for member in archive.infolist() if not member.is_dir()]


def extract_matrix_file(data: bytes, reading: Reading) -> tuple[str, bytes]:
    """The name and content of the file that holds the matrix."""
    if (names := zip_names(data)) is not None:
        name = _choose_file(names, "zip", reading)
        with refusing_damage("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = archive.getinfo(name).file_size
            check_unpacked(size)
            with archive.open(name) as stream:
                return name, unpacked(stream.read(size + 1))
    with refusing_damage("tar"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
        # A link is no file of the archive's own.
        members = {member.name: member for member in tar if member.isreg()}
        member = members[_choose_file(list(members), "tar", reading)]
        check_unpacked(member.size)
        content = tar.extractfile(member)
        assert content is not None
        return member.name, unpacked(content.read())


def _choose_file(names: list[str], kind: str, reading: Reading) -> str:
    paths = [PurePosixPath(name) for name in names]
    found = [path for path in paths if reading.variable in (str(path), path.name)]
    if found:
        reading.variable = None  # Otherwise it is meant for the file inside.
    else:
        found = _likely_files([path for path in paths if not _COMPANION.fullmatch(path.name)])
    if len(found) != 1:
        listed = ", ".join(quote(path) for path in (found or paths)[:20]) or "none"
        raise InputError(f"choose a file with {option('variable')}: the archive holds {listed}.")
    reading.notes.append(f"{kind} archive, file {quote(found[0])}")
    return names[paths.index(found[0])]


def _likely_files(paths: list[PurePosixPath]) -> list[PurePosixPath]:
    """The files that may hold the matrix, by the customs of the collections."""
    # x.txt describes x.gml.
    stems = {path.with_suffix("") for path in paths if path.suffix != ".txt"}
    paths = [path for path in paths if path.suffix != ".txt" or path.with_suffix("") not in stems]
    konect = [path for path in paths if path.name.startswith("out.")]
    # SuiteSparse puts x/x_b.mtx and x/x_coord.mtx beside x/x.mtx.
    suite_sparse = [
        path
        for path in paths
        if path.stem == path.parent.name
        and all(other.name.startswith(f"{path.stem}_") for other in paths if other != path)
    ]
    edges = [path for path in paths if re.search(r"(?i)(?<![a-z])edge(s|_?list)", path.name)]
    return konect or suite_sparse or edges or paths
