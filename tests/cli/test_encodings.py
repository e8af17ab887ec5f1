"""No command fails for what the console cannot show."""

import os
import subprocess
import sys

import pytest

# In one process, since starting it is what takes time.
EVERY_HELP = """
import contextlib, sys
from dcavity.cli.main import app, main
names = [command.callback.__name__ for command in app.registered_commands]
for words in (["--help"], *([name, "--help"] for name in names), ["preset"]):
    sys.argv[1:] = words
    try:
        main()
    except SystemExit as end:
        assert not end.code, words
print("\\u03bb \\xb1 \\udce9")  # the last is a byte of a file's name that could not be decoded
"""


@pytest.mark.parametrize(
    ("encoding", "signs"), [("ascii", "lambda +/-"), ("cp1252", "lambda ±"), ("utf-8", "λ ±")]
)
@pytest.mark.slow
def test_help_is_readable_in_any_encoding(encoding, signs):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    ran = subprocess.run([sys.executable, "-c", EVERY_HELP], env=environment, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    shown = ran.stdout.decode(encoding)
    assert "--operator" in shown and "poisson-bimodal" in shown
    assert "<bool>" not in shown
    assert shown.splitlines()[-1] == f"{signs} \\udce9"
