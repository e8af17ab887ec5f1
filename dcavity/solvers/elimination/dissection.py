"""Nested dissection by METIS (Karypis and Kumar 1998).

METIS holds the GIL and is deaf to Ctrl-C, so for a large graph this file runs as a process of its
own. In this process, the GIL is what keeps two threads off METIS's one random stream.
"""

import importlib.util
import os
import subprocess
import sys

import numpy as np

_BRIEF_ENTRIES = 400_000  # about half a second


def has_metis() -> bool:
    """Whether pymetis is installed. It is a dependency only where it needs no compiler."""
    return importlib.util.find_spec("pymetis") is not None


def nested_dissection(first: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    """The nodes in the order of their elimination."""
    if neighbour.size <= _BRIEF_ENTRIES:
        return _dissect(first, neighbour)
    done = subprocess.run(
        [sys.executable, "-P", __file__, str(first.size)],
        input=first.tobytes() + neighbour.tobytes(),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip() or "it may have run out of memory"
        raise ChildProcessError(f"METIS ended with status {done.returncode}: {cause}")
    return np.frombuffer(done.stdout, np.int64)


def _dissect(first: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    import pymetis

    index = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(first.astype(index), neighbour.astype(index))
    return np.array(pymetis.nested_dissection(graph)[0], np.int64)


if __name__ == "__main__":
    _arrays = np.split(np.frombuffer(sys.stdin.buffer.read(), np.int64), [int(sys.argv[1])])
    sys.stdout.buffer.write(_dissect(*_arrays).tobytes())
