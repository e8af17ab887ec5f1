"""The bytes of a chunk: little-endian values, compressed by Zstandard, then a CRC-32C.

These are standard Zarr 3 codecs. Workers apply them directly, because a chunk is merged with
what is already stored, under a lock that Zarr's own writer does not take.
"""

from typing import Any

import numpy as np
from numcodecs import CRC32C, Zstd

from dcavity.errors import DcavityError

_LEVEL = 1
CODECS: list[dict[str, Any]] = [
    {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}},
    {"name": "crc32c"},
]


class DamagedChunkError(DcavityError):
    """A chunk is absent where it is needed, or is not what was written."""


def encode(block: np.ndarray) -> bytes:
    values = block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes()
    return bytes(CRC32C(location="end").encode(Zstd(_LEVEL).encode(values)))


def decode(content: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = Zstd().decode(CRC32C(location="end").decode(content))
        return np.frombuffer(values, np.dtype(dtype).newbyteorder("<")).reshape(shape).copy()
    except (RuntimeError, ValueError) as error:
        raise DamagedChunkError(str(error)) from None


def is_intact(content: bytes | None) -> bool:
    """Whether a file is there and matches its checksum."""
    try:
        return len(CRC32C(location="end").decode(content or b"")) > 0
    except (RuntimeError, ValueError):
        return False
