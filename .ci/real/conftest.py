"""Four hosts on a bridge, a user, and an experiment whose right answer is known.

Only .ci/clusters runs these tests, inside the namespaces and the system that it makes.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from network import ADDRESSES, NODES, S3, Processes, sh, wait_until

MODEL = """
import pathlib, time
import scipy.sparse as sp

def chain(rng, n):
    time.sleep(0.5 * pathlib.Path(FOLDER, "slow").exists())
    hopping = rng.normal(size=n - 1)
    return sp.diags_array([hopping, hopping], offsets=[-1, 1])
"""
EXPERIMENT = """
samples = 600
seed = 5
epsilon = 1.0
engine = "scipy"
grid = { start = -2.0, stop = 2.0, points = 4 }
ensemble = { kind = "custom", function = "model:chain", n = 6 }
"""


def pytest_configure():
    if "DCAVITY_ISOLATED" not in os.environ or sh("ip", "route"):
        raise pytest.UsageError("these tests change the system: run them through .ci/clusters")
    os.environ.update(S3)


@pytest.fixture(scope="session", autouse=True)
def hosts():
    lines = [f"{address} {host}\n" for host, address in ADDRESSES.items()]
    Path("/etc/hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
    Path("/etc/resolv.conf").write_text("")
    Path("/etc/nsswitch.conf").write_text("hosts: files\n")
    sh("hostname", "login")
    sh("ip", "link", "add", "switch", "up", "type", "bridge")
    for host, address in ADDRESSES.items():
        place = []
        if host in NODES:
            sh("ip", "netns", "add", host)
            place = ["netns", host]
        sh("ip", "link", "add", host, "type", "veth", "peer", "name", "eth0", *place)
        sh("ip", "link", "set", host, "master", "switch", "up")
        sh("ip", "address", "add", f"{address}/24", "dev", "eth0", host=host)
        for link in ("eth0", "lo"):
            sh("ip", "link", "set", link, "up", host=host)


def new_folder():
    folder = Path(tempfile.mkdtemp(dir="/home/physicist"))
    shutil.chown(folder, "physicist", "physicist")
    folder.chmod(0o755)
    (folder / "model.py").write_text(MODEL.replace("FOLDER", repr(str(folder))))
    (folder / "x.toml").write_text(EXPERIMENT)
    return folder


@pytest.fixture(autouse=True)
def folder(monkeypatch):
    """The working folder. Samples take half a second while it holds a file named slow."""
    folder = new_folder()
    monkeypatch.chdir(folder)
    yield folder
    for log in sorted(folder.glob("*.log")) + sorted(folder.glob("logs/*"))[:4]:
        print(f"--- {log.name}\n{log.read_text()}")  # shown if the test has failed


@pytest.fixture
def start(folder):
    with Processes(folder) as processes:
        yield processes.start


@pytest.fixture(scope="session")
def assert_undisturbed():
    """Compares a store, bit for bit, with one that a single process computed."""
    import xarray as xr

    import dcavity

    folder = new_folder()
    subprocess.run(["dcavity", "run", "x.toml", "-o", "out", "--share", "1/1"], cwd=folder)
    expected = dcavity.open_results(folder / "out").load()
    assert expected.done.all() and expected.rho.std("sample").min() > 0

    def compare(store):
        xr.testing.assert_equal(dcavity.open_results(store).load(scheduler="sync"), expected)

    return compare


@pytest.fixture(scope="session")
def minio(hosts):
    """A MinIO server on the login host, with the bucket s3://spectra."""
    import s3fs

    folder = new_folder()
    account = {"MINIO_ROOT_USER": "testing", "MINIO_ROOT_PASSWORD": S3["AWS_SECRET_ACCESS_KEY"]}
    with Processes(folder) as processes:
        server = ["minio", "server", "--address", f"{ADDRESSES['login']}:9000", folder / "data"]
        processes.start("minio", *server, MINIO_UPDATE="off", MINIO_BROWSER="off", **account)
        wait_until(lambda: "API:" in (folder / "minio.log").read_text())
        s3fs.S3FileSystem().mkdir("spectra")
        yield
