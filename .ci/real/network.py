"""Run commands on the test hosts."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

DEPLOY = Path(__file__).parents[2] / "deploy"
NODES = ["node1", "node2", "node3"]
ADDRESSES = {host: f"10.77.0.{n}" for n, host in enumerate(["login", *NODES], start=1)}
S3 = {
    "AWS_ENDPOINT_URL": f"http://{ADDRESSES['login']}:9000",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing-only",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def on(host, user="root"):
    """The words that put a command on a host, in the hands of a user."""
    named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    words = [] if host == "login" else ["ip", "netns", "exec", host, *named]
    if user != "root":
        words += ["setpriv", "--reuid", user, "--regid", user, "--init-groups"]
        words += ["env", f"HOME=/home/{user}", f"USER={user}"]
    return words


def sh(*command, host="login", user="root", text=None, check=True):
    words = [*on(host, user), *map(str, command)]
    ran = subprocess.run(words, input=text, capture_output=True, text=True, timeout=120)
    assert not (check and ran.returncode), f"{command}: {ran.stdout}{ran.stderr}"
    return ran.stdout


class Processes(ExitStack):
    """Commands in the background, each with a log in one folder. They are killed on leaving."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def start(self, name, *command, host="login", user="physicist", **variables):
        with (self._folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen(
                [*on(host, user), *map(str, command)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | variables,
                start_new_session=True,
            )
        self.callback(_kill, process)
        return process


def _kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_until(condition, run=None, seconds=600):
    """Wait for a condition, while the process `run`, if given, must stay alive."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert run is None or run.poll() is None, "the run has ended"
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.5)
    return result


def said(name="run"):
    return Path(f"{name}.log").read_text()


def has_a_chunk():
    return any(path.is_file() for path in Path("out/done/c").rglob("*"))
