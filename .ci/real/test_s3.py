"""A store on MinIO, written from two hosts at once."""

from pathlib import Path

import pytest
from network import said

pytestmark = pytest.mark.usefixtures("minio")

COUNT = """
from dcavity.store.bucket import Bucket
for _ in range(100):
    Bucket("s3://spectra/race").update("count", lambda old: (old or b"") + WORD)
"""


def test_two_runs_create_and_fill_one_store(start, assert_undisturbed):
    store = "s3://spectra/two.zarr"
    Path("fewer.toml").write_text(Path("x.toml").read_text().replace("600", "450"))
    runs = {
        node: start(node, "dcavity", "run", experiment, "-o", store, "--workers", 1, host=node)
        for node, experiment in [("node1", "x.toml"), ("node2", "fewer.toml")]
    }
    for node, run in runs.items():
        assert run.wait(600) == 0
        assert "Computed" in said(node) and "Conditional writes" not in said(node)
    assert_undisturbed(store)
    assert start("status", "dcavity", "status", store, "--verify").wait(300) == 0


def test_no_update_of_two_rivals_is_lost(start):
    from dcavity.store.bucket import Bucket

    rivals = [
        start(node, "python", "-c", COUNT.replace("WORD", f"b'{node} '"), host=node)
        for node in ("node1", "node2")
    ]
    assert [rival.wait(300) for rival in rivals] == [0, 0]
    words = Bucket("s3://spectra/race").read("count").decode().split()
    assert sorted(words) == ["node1"] * 100 + ["node2"] * 100
    assert words not in (sorted(words), sorted(words, reverse=True))  # so they did overlap
