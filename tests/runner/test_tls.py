"""One broken TLS connection spares the others. .ci/portable runs this on OpenSSL 3.4 or later."""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Security

from dcavity.runner.backends.tls import isolate_tls_errors

pytest.importorskip("cryptography")


@pytest.fixture(scope="module")
def security():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ssl, "OPENSSL_VERSION_INFO", (3, 4))  # the remedy must be harmless anywhere
        isolate_tls_errors("tls://127.0.0.1:8786")
    return Security.temporary()


def connected(security):
    near, far = socket.socketpair()
    server = security.get_listen_args("scheduler")["ssl_context"]
    client = security.get_connection_args("worker")["ssl_context"]
    with ThreadPoolExecutor(1) as thread:
        accepted = thread.submit(server.wrap_socket, near, server_side=True)
        return client.wrap_socket(far), accepted.result()


def test_a_peer_that_hangs_up_breaks_no_other_connection(security):
    (gone, broken), (peer, healthy) = connected(security), connected(security)
    with gone, broken, peer, healthy:
        healthy.setblocking(False)
        gone.close()
        with pytest.raises(OSError):
            broken.send(b"hello")
        with pytest.raises(ssl.SSLWantReadError):
            healthy.recv(1)


def test_a_remedy_that_fails_leaves_the_socket_its_own_error(security, monkeypatch):
    gone, broken = connected(security)
    with gone, broken:
        gone.close()
        with monkeypatch.context() as patch, pytest.raises(OSError):
            patch.setattr(ssl.SSLContext, "wrap_bio", None)
            broken.send(b"hello")
        with pytest.raises(OSError):  # and this time the queue is emptied, for later tests
            broken.send(b"hello")
