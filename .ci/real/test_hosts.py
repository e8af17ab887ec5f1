"""A worker on each of three hosts, over TLS, and one host cut off while it holds a chunk."""

import time
from pathlib import Path

import pytest
from distributed import Client, Security
from network import ADDRESSES, NODES, said, sh, wait_until

from dcavity.runner.backends.tls import isolate_tls_errors

SCHEDULER = f"tls://{ADDRESSES['login']}:8786"
RUN = ("dcavity", "run", "x.toml", "--scheduler", SCHEDULER, "-o")


@pytest.fixture
def client(start, folder, monkeypatch):
    cert, key = str(folder / "cert.pem"), str(folder / "key.pem")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=dask-internal"
    sh(*request.split(), "-keyout", key, "-out", cert, user="physicist")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "True")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", cert)
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT", cert)
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY", key)
    start("scheduler", "dask", "scheduler", "--host", SCHEDULER, "--no-dashboard")
    for node in NODES:
        # A worker that has lost its scheduler exits, and is started again as a service would be.
        worker = f"dask worker {SCHEDULER} --interface eth0 --nthreads 1 --no-dashboard"
        start(node, "sh", "-c", f"while :; do {worker}; sleep 1; done", host=node)
    isolate_tls_errors(SCHEDULER)  # for this watching client; the run is another process
    security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
    with Client(SCHEDULER, security=security, timeout=300, set_as_default=False) as client:
        client.wait_for_workers(3, timeout=300)
        yield client
    reconnect(*NODES)


def reconnect(*nodes):
    for node in nodes:
        sh("nft", "flush", "ruleset", host=node)


def drop(node, match=""):
    """Have a node lose, without a word, the packets that match."""
    sent = f"chain sent {{ type filter hook output priority 0; oif eth0 {match} drop; }}"
    received = f"chain received {{ type filter hook input priority 0; iif eth0 {match} drop; }}"
    sh("nft", "-f", "-", host=node, text=f"table inet cut {{\n{sent}\n{received}\n}}\n")


def nodes_with(name, tasks):
    """The nodes that have a task of this name in `tasks`, which are by worker."""
    workers = [worker for worker, keys in tasks.items() if any(name in str(key) for key in keys)]
    return [node for node in NODES if any(ADDRESSES[node] in worker for worker in workers)]


def test_a_whole_run(client, start, assert_undisturbed):
    assert start("run", *RUN, "out").wait(600) == 0
    assert_undisturbed("out")
    with pytest.raises(OSError):
        Client(SCHEDULER.replace("tls", "tcp"), timeout=2)


@pytest.mark.usefixtures("minio")
@pytest.mark.parametrize("store", ["out", "s3://spectra/cut.zarr"], ids=["folder", "s3"])
def test_a_host_is_cut_off_for_a_minute(client, start, assert_undisturbed, store):
    Path("slow").touch()
    run = start("run", *RUN, store)
    # The victim holds samples that are not yet written.
    victim = wait_until(lambda: nodes_with("solve", client.has_what()), run)[0]
    if store != "out":  # or a write, which goes on once it is back; any node may be given that
        for node in NODES:
            drop(node, "tcp dport 9000")
        victim = wait_until(lambda: nodes_with("write", client.processing()), run)[0]
        reconnect(*set(NODES) - {victim})
    drop(victim)
    time.sleep(60)
    reconnect(victim)
    wait_until(lambda: victim in nodes_with("solve", client.processing()), run)
    Path("slow").unlink()
    assert run.wait(600) == 0
    assert "Remove worker" in said("scheduler")  # so the cut was long enough to matter
    assert_undisturbed(store)
