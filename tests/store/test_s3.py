"""Stores on S3, against a server on loopback: moto's, unless .ci/portable names a real one."""

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import DEVNULL

import dask
import pytest
import xarray as xr
from running import background, command, compute, prepare, save, tiny, wait_until

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.store.files import Bucket
from dcavity.store.status import read_status

pytestmark = pytest.mark.slow

SERVER = os.environ.get("DCAVITY_S3_SERVER", "moto")
HAS_CONDITIONS = SERVER != "rclone"
needs_conditions = pytest.mark.skipif(not HAS_CONDITIONS, reason="this server ignores conditions")


def server_command(port, folder):
    return {
        "moto": [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port],
        "rclone": [
            *("rclone", "serve", "s3", folder, f"--addr=127.0.0.1:{port}"),
            *("--auth-key=testing,testing", f"--config={os.devnull}"),
        ],
        "seaweedfs": [
            *("weed", "server", f"-dir={folder}", "-ip=127.0.0.1", "-master.telemetry=false"),
            *("-master.volumeSizeLimitMB=16", "-volume.max=50", "-s3", f"-s3.port={port}"),
        ],
    }[SERVER]


@pytest.fixture(scope="module", autouse=True)
def s3(tmp_path_factory):
    s3fs = pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def is_up():
        assert server.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    folder = tmp_path_factory.mktemp("server")
    # Set before any process starts, and with lazy reads kept in this one, so that none looks
    # for credentials or a service elsewhere.
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("NO_PROXY", "127.0.0.1")
        with background(*server_command(port, folder), stderr=DEVNULL, cwd=folder) as server:
            wait_until(is_up)
            s3fs.S3FileSystem().mkdir("spectra")
            yield


def s3_error(code, status):
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    answer = {
        "Error": {"Code": code, "Message": code},
        "ResponseMetadata": {"HTTPStatusCode": status},
    }
    return translate_boto_error(ClientError(answer, "PutObject"))


@pytest.fixture
def imitate(monkeypatch):
    """Makes the server take conditions as another service, or an old botocore, is known to."""
    s3fs = Bucket("s3://spectra")._fs
    call = s3fs.call_s3

    def change_to(service):
        def call_s3(method, **arguments):
            given = arguments.keys() & {"IfMatch", "IfNoneMatch"}
            if service == "Ceph" and "IfMatch" in given:
                if arguments["IfMatch"].startswith('"'):
                    raise s3_error("PreconditionFailed", 412)
                arguments["IfMatch"] = f'"{arguments["IfMatch"]}"'
            elif service == "Backblaze" and given:
                raise s3_error("NotImplemented", 501)
            elif service == "old botocore":
                arguments.pop("IfMatch", None)
            elif service == "deaf":
                arguments = {key: arguments[key] for key in arguments.keys() - given}
            return call(method, **arguments)

        monkeypatch.setattr(s3fs, "call_s3", call_s3)

    return change_to


def test_a_store_on_s3_is_written_extended_and_mended(tmp_path):
    url = "s3://spectra/results.zarr"
    prepare(tiny(3), url)
    compute(tiny(3), url)
    ran = command("run", save(tiny(6), tmp_path / "x.toml"), "-o", url, "--workers", 1)
    assert "Computed 3 samples" in ran.stderr
    assert ("Conditional writes" in ran.stderr) != HAS_CONDITIONS
    Bucket(url).delete("rho/c/1/0")
    assert read_status(url, verify=True).damage == ["rho/c/1/0 is missing"]
    assert compute(tiny(6), url).written == 2
    compute(tiny(6), tmp_path / "local")
    xr.testing.assert_identical(dcavity.open_results(url), dcavity.open_results(tmp_path / "local"))
    with pytest.raises(InputError, match="not a dcavity store"):
        dcavity.run(tiny(), "s3://spectra")


@pytest.mark.skipif(SERVER == "seaweedfs", reason="it makes a bucket on the first write")
def test_an_absent_bucket_is_named():
    with pytest.raises(DcavityError, match="bucket does not exist"):
        dcavity.run(tiny(), "s3://absent/results.zarr", workers=1)


@needs_conditions
@pytest.mark.parametrize("service", ["as it is", "Ceph"])
@pytest.mark.parametrize("start", [b"", b"old"])
def test_an_update_on_s3_that_a_rival_overtakes_is_made_again(imitate, service, start):
    imitate(service)
    bucket, key = Bucket("s3://spectra/rivals"), f"{service[0]}{len(start)}"
    bucket.update(key, lambda _: start or None)
    rivals = [b"+rival"]

    def change(old):
        if rivals:
            rival = rivals.pop()
            bucket.update(key, lambda old: (old or b"") + rival)
        return (old or b"") + b"+mine"

    bucket.update(key, change)
    assert bucket.read(key) == start + b"+rival+mine"


@pytest.mark.skipif(SERVER != "seaweedfs", reason="needs a server whose conditions are atomic")
def test_no_update_of_two_rivals_is_lost():
    def count(letter):
        for _ in range(50):
            Bucket("s3://spectra/race").update("count", lambda old: (old or b"") + letter)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(count, [b"a", b"b"]))
    assert bytes(sorted(Bucket("s3://spectra/race").read("count"))) == b"a" * 50 + b"b" * 50


def test_a_conflict_on_s3_is_tried_again_but_not_for_ever(monkeypatch):
    bucket, conflicts = Bucket("s3://spectra/conflicts"), [2]
    call = bucket._fs.call_s3

    def call_s3(method, **arguments):
        if method == "put_object" and conflicts[0]:
            conflicts[0] -= 1
            raise s3_error("ConditionalRequestConflict", 409)
        return call(method, **arguments)

    monkeypatch.setattr("dcavity.store.bucket._FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(bucket._fs, "call_s3", call_s3)
    bucket.update("file", lambda _: b"written")
    assert bucket.read("file") == b"written"
    conflicts[0] = 100
    with pytest.raises(OSError, match="Conflict"):
        bucket.update("file", lambda _: b"never")


@needs_conditions
@pytest.mark.parametrize(
    ("service", "useless"),
    [
        ("as it is", ""),
        ("Ceph", ""),
        ("old botocore", "If-Match"),
        ("Backblaze", "If-None-Match, If-Match"),
        ("deaf", "If-None-Match, If-Match"),
    ],
)
def test_conditions_without_effect_are_warned_of_once(imitate, caplog, service, useless):
    imitate(service)
    bucket = Bucket(f"s3://spectra/{service.split()[0]}")
    for letter in (b"a", b"b"):
        bucket.update("file", lambda old, letter=letter: (old or b"") + letter)
        assert bucket.has_locks() == (not useless)
    assert bucket.read("file") == b"ab" and list(bucket.keys()) == ["file"]
    warned = [text for text in caplog.messages if "Conditional writes" in text]
    assert len(warned) == bool(useless)
    assert all(f"({useless}) have no effect on {bucket.location}" in text for text in warned)


def test_a_run_on_a_service_without_conditions(imitate, monkeypatch, caplog):
    imitate("Backblaze")
    url = "s3://spectra/plain.zarr"
    assert compute(tiny(2), url).written == 2
    assert caplog.text.count("Conditional writes") == 1
    monkeypatch.setattr(Bucket, "_address", lambda *_: pytest.fail("reading needs no write"))
    assert dcavity.open_results(url).done.all()


def test_another_runs_trial_write_leaves_a_place_vacant():
    bucket = Bucket("s3://spectra/vacant.zarr")
    bucket.update("done/.dcavity/runs/trial", lambda _: b"first")
    assert bucket.is_vacant()
    bucket.update("notes.txt", lambda _: b"mine")
    assert not bucket.is_vacant()
