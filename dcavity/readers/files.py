"""From a path to bytes: compression, archives, and the limits on size that every format shares.

Nothing is unpacked to disk, and nothing is allocated on a header's word.
"""

import bz2
import gzip
import io
import lzma
import re
import struct
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree.ElementTree import ParseError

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
# These say that a file breaks its format's own rules, and not that a library lacks a feature.
_DAMAGE = (
    EOFError,
    gzip.BadGzipFile,
    zlib.error,
    zipfile.BadZipFile,
    tarfile.ReadError,
    struct.error,
    ParseError,
)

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
    with parser_errors("compressed"), unpack(io.BytesIO(data)) as stream:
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


def damaged(reason: object) -> InputError:
    """The refusal of a file that is known to be unsound."""
    return InputError(f"the file is truncated or damaged: {reason}.")


@contextmanager
def parser_errors(kind: str) -> Iterator[None]:
    """Turn the failure of another library's parser into a refusal."""
    try:
        with warnings.catch_warnings():
            # They warn of parts that hold no entries, such as a sheet's styles.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The parsers raise a dozen kinds of error.
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        if isinstance(error, _DAMAGE):
            raise damaged(reason) from error
        raise InputError(f"the {kind} file could not be read: {reason}.") from error


def library(name: str, kind: str) -> Any:
    """Import a library of the extra `formats`."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"reading {kind} needs {name.partition('.')[0]}: pip install 'dcavity[formats]'."
        ) from None


# Archives

_DOCUMENTATION = re.compile(
    r"(?i)(readme|licen[cs]e|copying|citation|thumbs\.db|meta\.|ent\.|rel\.|\.).*"
    r"|.*\.(md|html?|pdf|png|jpe?g|gif|eps|svg|docx?|tex|bib|rst|ipynb|py|m|r)"
)


# Partitions and coordinates: by the suffixes of Pajek, METIS and DIMACS, and by name.
_NODE_SUFFIX = re.compile(r"\.(clu|vec|per|cls|hie|nam|part(\.\d+)?|xyz?|co|coords?)$")
_NODE_WORD = re.compile(
    r"coord(inate)?s?|xyz?|pos|positions?|layout|partitions?|clusters?|communit(y|ies)|cmty|groups?"
    r"|membership|labels?|names|nodes?|node(list|names?|labels?)|vertices|attributes|features|metadata"
)


def is_tar(data: bytes) -> bool:
    """Whether the data begin like a tar archive."""
    return data[257:262] == b"ustar"


def zip_names(data: bytes) -> list[str] | None:
    """The files in a zip archive, or None if the data do not begin like one."""
    if not data.startswith((b"PK\3\4", b"PK\5\6")):
        return None
    with parser_errors("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return [member.filename for member in archive.infolist() if not member.is_dir()]


def extract_matrix_file(data: bytes, reading: Reading) -> tuple[str, bytes]:
    """The name and content of the file that holds the matrix."""
    if (names := zip_names(data)) is not None:
        name = _choose_file(names, "zip", reading)
        with parser_errors("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = archive.getinfo(name).file_size
            check_unpacked(size)
            with archive.open(name) as stream:
                return name, unpacked(stream.read(size + 1))
    with parser_errors("tar"), tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
        # A link is no file of the archive's own.
        members = {member.name: member for member in tar if member.isreg()}
        member = members[_choose_file(list(members), "tar", reading)]
        check_unpacked(member.size)
        content = tar.extractfile(member)
        assert content is not None
        return member.name, unpacked(content.read())


def _choose_file(names: list[str], kind: str, reading: Reading) -> str:
    def listed(paths: list[PurePosixPath]) -> str:
        return ", ".join(quote(path) for path in paths[:20])

    paths = [PurePosixPath(name) for name in names]
    data = [path for path in paths if not _DOCUMENTATION.fullmatch(path.name)]
    if found := [path for path in paths if reading.variable in (str(path), path.name)]:
        reading.variable = None  # Otherwise it is meant for the file inside.
    elif len(data) == 1:
        found = data
    else:
        found = _likely_files(data)
    if not found:
        rest = f", only {listed(paths)}. If one of these is it, name it with {option('variable')}"
        raise InputError(f"the archive holds no matrix{rest * bool(paths)}.")
    if len(found) > 1:
        raise InputError(
            f"choose a file with {option('variable')}: the archive holds {listed(found)}."
        )
    others = listed([path for path in data if path != found[0]])
    reading.notes.append(
        f"{kind} archive, file {quote(found[0])}" + f", passing over {others}" * bool(others)
    )
    return names[paths.index(found[0])]


def _stem(name: str) -> str:
    """A file's name in lower case, without the suffixes that say nothing of its content."""
    return re.sub(r"^.*/|(\.(txt|csv|tsv|dat|mtx|npy|json|mat|xlsx|gz|bz2|xz))+$", "", name.lower())


def beside_node_data(names: list[str]) -> str | None:
    """The one file or sheet beside which all others are named for facts about its nodes.

    >>> beside_node_data(["karate_adjacency.csv", "karate_labels.csv", "node_coords.txt"])
    'karate_adjacency.csv'
    >>> beside_node_data(["random.txt", "two_clusters.txt"])
    """
    words = {name: re.findall(r"[^\W_]+", _stem(name)) or [""] for name in names}
    rest = [name for name in names if not _NODE_WORD.fullmatch(words[name][-1])]
    if len(rest) != 1:
        return None
    openings = {words[name][0] for name in names} - {words[rest[0]][0]}
    return rest[0] if all(map(_NODE_WORD.fullmatch, openings)) else None


def _likely_files(paths: list[PurePosixPath]) -> list[PurePosixPath]:
    """The files that may hold the matrix, by the customs of the collections."""
    are_namesakes = len({_stem(path.name) for path in paths}) == 1
    paths = [path for path in paths if not _NODE_SUFFIX.search(_stem(path.name))]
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
    alone = beside_node_data([str(path) for path in paths])
    rest = [path for path in paths if alone in (None, str(path))]
    if not are_namesakes:
        rest = [path for path in rest if not _NODE_WORD.fullmatch(_stem(path.name))]
    return konect or suite_sparse or edges or rest
