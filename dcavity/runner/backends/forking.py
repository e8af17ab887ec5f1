"""Child processes that begin with all that this one has imported and compiled."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_PR_SET_PDEATHSIG = 1  # of <linux/prctl.h>


def end_with_parent(pipe: int) -> None:
    """End this process when its parent does, however that dies. The parent holds the pipe open.

    The thread that waits for the pipe to close needs the GIL, which a compiled loop may keep for
    ever. So on Linux the kernel is asked too. It acts when the parent's starting thread ends.
    """

    def wait_for_the_pipe() -> None:
        os.read(pipe, 1)
        os._exit(0)

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    threading.Thread(target=wait_for_the_pipe, daemon=True).start()


def can_fork() -> bool:
    """Whether a fork is safe. It is not on macOS, nor with threads, such as a notebook has."""
    return sys.platform == "linux" and threading.active_count() == 1


def was_alone() -> bool:
    """Whether the fork just made met no thread of a library, which might have held a lock.

    Libraries that are ready for a fork, such as OpenBLAS, end their threads just before it. So
    this cannot be asked in advance.
    """
    for _ in range(5):
        with suppress(OSError):  # a thread that has ended stays listed for a moment
            names = [each.read_bytes() for each in Path("/proc/self/task").glob("*/comm")]
            # The allocator that pyarrow brings keeps its thread, but is ready as well.
            if len([name for name in names if not name.startswith(b"jemalloc")]) == 1:
                return True
        time.sleep(0.005)
    return False


class Forked:
    """A child that calls ``function(pipe)``, with as much of `subprocess.Popen` as is needed.

    The pipe gives what is written to `stdin`, and closes when this process ends.
    """

    def __init__(
        self, function: Callable[[int], object], siblings: Sequence["Forked"] = ()
    ) -> None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError, ValueError):
                stream.flush()  # or the child could print its copy of the buffer
        reading, writing = os.pipe()
        parent = os.getpid()
        try:
            # Python warns of threads, which `was_alone` sees to.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self.pid = os.fork()
            if self.pid == 0:
                gc.freeze()  # the parent's garbage, such as an open file, is not ours to finalise
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
                for number in (signal.SIGTERM, signal.SIGHUP):
                    if callable(signal.getsignal(number)):
                        signal.signal(number, signal.SIG_DFL)
                for pipe in (writing, *(each.stdin.fileno() for each in siblings)):
                    os.close(pipe)
                function(reading)
        finally:
            if os.getpid() != parent:  # whatever happens, it must not go on with the user's script
                os._exit(1)
            os.close(reading)
        self.stdin: IO[bytes] = os.fdopen(writing, "wb", buffering=0)
        self._code: int | None = None

    def poll(self) -> int | None:
        return self.wait(os.WNOHANG)

    def wait(self, flags: int = 0) -> int | None:
        if self._code is None:
            try:
                pid, status = os.waitpid(self.pid, flags)
            except ChildProcessError:  # the program ignores SIGCHLD, so the code is lost
                pid, status = self.pid, 0
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


@contextmanager
def meanwhile(function: Callable[[], object]) -> Iterator[None]:
    """Call a function silently in a child, until the block ends. It is of use to fill a cache."""

    def call(pipe: int) -> None:
        end_with_parent(pipe)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        function()

    child = Forked(call)
    try:
        yield
    finally:
        child.kill()
        child.wait()
        child.stdin.close()
