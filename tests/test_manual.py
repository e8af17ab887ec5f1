"""The examples of the README and of the manual work as they stand.

A page's blocks are taken in order, in an empty folder. One that follows the line `<!-- not run -->`
is only parsed. One that begins with a comment such as `# sweep.toml` or `# mine.py` is saved under
that name for the blocks below it.
"""

import re
import shlex
import sys
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest
import typer.main
from typer.testing import CliRunner

import dcavity
from dcavity.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^( *<!-- not run -->\s*\n)?( *)```(\w*)\n(.*?)^\2```$")
COMMAND = re.compile(r"(?m)(?:^|&&|;|\bsrun)\s*(?:\w+=\S+ +)*(?:\S*/)?dcavity +(.*?)(?=&&|$)")
QUICK_COMMANDS = ("preset", "status", "plot", "export", "density")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


class Block(NamedTuple):
    language: str
    text: str
    line: int
    is_run: bool


def blocks_of(text):
    return [
        Block(
            found[3], textwrap.dedent(found[4]), text.count("\n", 0, found.start(4)), not found[1]
        )
        for found in BLOCK.finditer(text)
    ]


def try_page(text, name):
    blocks, namespace = blocks_of(text), {"__name__": "__main__"}
    for index, block in enumerate(blocks):
        if saved := re.match(r"# ([\w-]+\.\w+)\s", block.text):
            Path(saved[1]).write_text(block.text, encoding="utf-8")
        if block.language == "python":
            code = compile("\n" * block.line + block.text, name, "exec")
            if block.is_run:
                exec(code, namespace)
        elif block.language == "toml":
            settings = tomllib.loads(block.text)
            if block.is_run and "ensemble" in settings:
                dcavity.load_experiment({"samples": 1} | settings)
        elif block.language == "sh":
            below = "".join(b.text for b in blocks[index:] if b.language == "python" and b.is_run)
            for line in COMMAND.findall(block.text.replace("\\\n", " ")):
                try_command(line, block.is_run, below)


def try_command(line, is_run, python_below):
    """Parse a command. Run it if it is quick and has its input, or if Python needs its result."""
    line = re.sub(r'"?\$\{?\w+\}?"?', "1", line)
    command, _, redirected = re.split(r"\s(?:#|\||&\s|2>)", line + " ")[0].partition(" > ")
    name, *arguments = shlex.split(command)
    if name.startswith("-") or "--help" in arguments:
        is_wanted = True
    else:
        parser = typer.main.get_command(app).commands[name]
        given = parser.make_context(name, list(arguments)).params
        inputs = [given[p.name] for p in parser.params if p.param_type_name == "argument"]
        paths = [
            Path(p) for one in inputs for p in (one if type(one) in (list, tuple) else [one]) if p
        ]
        is_wanted = name in QUICK_COMMANDS and (name == "preset" or all(map(Path.exists, paths)))
        if name == "run" and f'"{given["output"]}"' in python_below:
            is_wanted = True
            arguments += ["--samples", "8"] * ("--samples" not in arguments)
    if is_run and is_wanted:
        result = CliRunner().invoke(app, [name, *arguments], catch_exceptions=False)
        assert result.exit_code == 0, f"dcavity {line}\n{result.output}"
        if redirected:
            Path(redirected.strip()).write_text(result.stdout, encoding="utf-8")


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")
    for path in tmp_path.glob("*.py"):  # Another page may have a module of the same name.
        sys.modules.pop(path.stem, None)


@each_page
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.filterwarnings("ignore::dcavity.AccuracyWarning", "ignore:FigureCanvasAgg")
def test_examples_work(page):
    try_page(page.read_text(encoding="utf-8"), str(page))


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    ("language", "text", "fault"),
    [
        ("python", "import dcavity\ndcavity.spectrum", "spectrum"),
        ("toml", '[ensemble]\nkind = "poison"', "poison"),
        ("sh", "pip install . && .venv/bin/dcavity run a -o b \\\n --quickly", "quickly"),
        ("sh", "dcavity preset no-such-preset > mine.toml", "no-such-preset"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, fault):
    with pytest.raises(Exception, match=fault):
        try_page(f"Words.\n\n```{language}\n{text}\n```\n", "page")


@each_page
def test_links_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:)([\w./-]+)[#)]", re.sub(r"`[^`]*`|\$[^$]*\$", "", prose))
    assert not [target for target in targets if not (page.parent / target).exists()]
