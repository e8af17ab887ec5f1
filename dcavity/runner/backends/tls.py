"""Keep one broken TLS connection from breaking a process's others.

From OpenSSL 3.4 on, a failed system call leaves an error in a queue that belongs to the thread.
Python does not empty it (CPython issue 148594), so the next connection that merely has to wait
is told of a broken pipe. Dask serves all its connections from one thread: a worker that hangs up
could cut a run off from its own scheduler.
"""

import functools
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def isolate_tls_errors(address: str) -> None:
    """If this Dask address uses TLS, have the process empty the queue whenever a socket fails."""
    if address.startswith("tls://") and ssl.OPENSSL_VERSION_INFO >= (3, 4):
        _wrap_sockets()


@functools.cache
def _wrap_sockets() -> None:
    for name in ("do_handshake", "read", "send"):
        setattr(ssl.SSLSocket, name, _emptying_on_failure(getattr(ssl.SSLSocket, name)))


def _emptying_on_failure(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise  # the socket only has to wait
        except OSError:
            _empty_error_queue()
            raise

    return call


def _empty_error_queue() -> None:
    """Python empties the queue whenever it makes a TLS object, so make one that goes nowhere."""
    with suppress(Exception):  # the caller must see its socket's error, whatever happens here
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_hostname="localhost")
