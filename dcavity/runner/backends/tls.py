"""Keep one broken TLS connection from breaking a process's others.

From OpenSSL 3.4 on, a failed system call leaves an error in a queue that belongs to the thread.
Python does not empty it (CPython issue 148594), so the next connection that merely has to wait
is told of a broken pipe. Dask serves all its connections from one thread: a worker that hangs up
could cut a run off from its own scheduler.
"""

import functools
import ssl
from collections.abc import Callable
from typing import Any


def isolate_tls_errors(address: str) -> None:
    """If this Dask address uses TLS, have the process empty the queue whenever a socket fails."""
    if address.startswith("tls://") and ssl.OPENSSL_VERSION_INFO >= (3, 4):
        _wrap_sockets()


@functools.cache
def _wrap_sockets() -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def emptying(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **options: Any) -> Any:
            try:
                return method(*arguments, **options)
            except OSError as error:
                if not isinstance(error, ssl.SSLWantReadError | ssl.SSLWantWriteError):
                    context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO())  # this empties it
                raise

        return call

    for name in ("do_handshake", "read", "send"):
        setattr(ssl.SSLSocket, name, emptying(getattr(ssl.SSLSocket, name)))
