"""Leave a message if a user's function ends the whole process, as a segmentation fault does."""

import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

# A dead process can say nothing, so another waits for one byte from it, and speaks if none comes.
_WITNESS = "import sys; sys.stdin.read(1) or print(sys.argv[1], file=sys.stderr)"


@contextmanager
def witnessed(functions: Collection[str]) -> Iterator[None]:
    """Print a message that names these functions, if this process dies within the context."""
    if not functions:
        yield
        return
    message = (
        f"error: the process died while it tried {' and '.join(functions)} on a first sample. "
        "The function may have crashed or run out of memory. Call it yourself to see why, with "
        "python -X faulthandler. No stored sample was changed."
    )
    command = [sys.executable, "-I", "-S", "-c", _WITNESS, message]
    # A session of its own keeps Ctrl-C from reaching it.
    witness = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        with suppress(OSError):
            witness.communicate(b".")
