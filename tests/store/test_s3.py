"""Stores on S3, against moto's server on loopback."""

import os
import socket
import sys
from subprocess import DEVNULL

import dask
import pytest
import xarray as xr
from running import background, command, compute, prepare, save, tiny, wait_until

import dcavity
from dcavity.errors import DcavityError, InputError
from dcavity.store.files import Bucket
from dcavity.store.status import read_status


@pytest.fixture(scope="module", autouse=True)
def s3():
    s3fs = pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    server = (sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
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
        with background(*server, stderr=DEVNULL):
            wait_until(is_up)
            s3fs.S3FileSystem().mkdir("spectra")
            yield


def test_a_store_on_s3_is_written_extended_and_mended(tmp_path):
    url = "s3://spectra/results.zarr"
    prepare(tiny(3), url)
    compute(tiny(3), url)
    ran = command("run", save(tiny(6), tmp_path / "x.toml"), "-o", url, "--workers", 1)
    assert "Computed 3 samples" in ran.stderr
    Bucket(url).delete("rho/c/1/0")
    assert read_status(url, verify=True).damage == ["rho/c/1/0 is missing"]
    assert compute(tiny(6), url).written == 2
    compute(tiny(6), tmp_path / "local")
    xr.testing.assert_identical(dcavity.open_results(url), dcavity.open_results(tmp_path / "local"))
    with pytest.raises(InputError, match="not a dcavity store"):
        dcavity.run(tiny(), "s3://spectra")
    with pytest.raises(DcavityError, match="bucket does not exist"):
        dcavity.run(tiny(), "s3://absent/results.zarr", workers=1)


@pytest.mark.parametrize("start", [b"", b"old"])
def test_an_update_on_s3_that_a_rival_overtakes_is_made_again(start):
    bucket, key = Bucket("s3://spectra/rivals"), f"file{len(start)}"
    bucket.update(key, lambda _: start or None)
    rivals = [b"+rival"]

    def change(old):
        if rivals:
            rival = rivals.pop()
            bucket.update(key, lambda old: (old or b"") + rival)
        return (old or b"") + b"+mine"

    bucket.update(key, change)
    assert bucket.read(key) == start + b"+rival+mine"


def test_a_conflict_on_s3_is_tried_again_but_not_for_ever(monkeypatch):
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    bucket, conflicts = Bucket("s3://spectra/conflicts"), [2]
    call = bucket._fs.call_s3
    answer = {
        "Error": {"Code": "ConditionalRequestConflict", "Message": "A conflicting operation"},
        "ResponseMetadata": {"HTTPStatusCode": 409},
    }

    def call_s3(method, **arguments):
        if method == "put_object" and conflicts[0]:
            conflicts[0] -= 1
            raise translate_boto_error(ClientError(answer, "PutObject"))
        return call(method, **arguments)

    monkeypatch.setattr("dcavity.store.bucket._FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(bucket._fs, "call_s3", call_s3)
    bucket.update("file", lambda _: b"written")
    assert bucket.read("file") == b"written"
    conflicts[0] = 100
    with pytest.raises(OSError, match="conflicting"):
        bucket.update("file", lambda _: b"never")


@pytest.mark.parametrize(
    ("culprit", "dropped"),
    [("service", []), ("library", ["If-Match"]), ("service", ["If-None-Match", "If-Match"])],
)
def test_conditions_without_effect_are_warned_of_before_a_run(
    monkeypatch, caplog, culprit, dropped
):
    url = f"s3://spectra/{culprit}{len(dropped)}.zarr"
    s3fs = Bucket(url)._fs
    call, events = s3fs.call_s3, s3fs.s3.meta.events

    def without_arguments(method, **arguments):
        unknown = [header.replace("-", "") for header in dropped]
        return call(method, **{key: arguments[key] for key in arguments.keys() - unknown})

    def without_headers(request, **_):
        for header in dropped:
            del request.headers[header]

    if culprit == "library":
        monkeypatch.setattr(s3fs, "call_s3", without_arguments)
    else:
        events.register("before-sign.s3.PutObject", without_headers)
    try:
        assert compute(tiny(2), url).written == 2
        warned = [text for text in caplog.messages if "Conditional writes" in text]
        assert len(warned) == bool(dropped)
        assert all(f"({', '.join(dropped)}) have no effect on {url}" in text for text in warned)
        assert Bucket(url).has_locks() == (not dropped)
    finally:
        events.unregister("before-sign.s3.PutObject", without_headers)
    assert not list(Bucket(url).keys("done/.dcavity/runs"))
    monkeypatch.setattr(Bucket, "_address", lambda *_: pytest.fail("reading needs no write"))
    assert dcavity.open_results(url).done.all()


def test_another_runs_trial_write_leaves_a_place_vacant():
    bucket = Bucket("s3://spectra/vacant.zarr")
    bucket.update("done/.dcavity/runs/trial", lambda _: b"first")
    assert bucket.is_vacant()
    bucket.update("notes.txt", lambda _: b"mine")
    assert not bucket.is_vacant()
