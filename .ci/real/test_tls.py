"""One broken TLS connection spares the others. It takes the OpenSSL of Debian 13 to show it."""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Security

from dcavity.runner.backends.tls import isolate_tls_errors


def connected(security):
    near, far = socket.socketpair()
    server = security.get_listen_args("scheduler")["ssl_context"]
    client = security.get_connection_args("worker")["ssl_context"]
    with ThreadPoolExecutor(1) as thread:
        accepted = thread.submit(server.wrap_socket, near, server_side=True)
        return client.wrap_socket(far), accepted.result()


def test_a_peer_that_hangs_up_breaks_no_other_connection():
    isolate_tls_errors("tls://login:8786")
    security = Security.temporary()
    (gone, broken), (peer, healthy) = connected(security), connected(security)
    with gone, broken, peer, healthy:
        healthy.setblocking(False)
        gone.close()
        with pytest.raises(OSError):
            broken.send(b"hello")
        with pytest.raises(ssl.SSLWantReadError):
            healthy.recv(1)
