"""A reader can follow the manual to the letter, and meets no warning that it does not announce.

The README comes first, then the how-to pages in the order of the index, and then the other pages,
all in one folder. Each page starts a new Python. In a page:

- A block that begins with a comment such as `# sweep.toml` is saved under that name.
- A block with the word "warns" in a comment must warn. No other block may.
- A block that follows the line `<!-- not run -->` is only parsed.
"""

import math
import re
import shlex
import shutil
import subprocess
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import typer.main
from reading import warnings_shown, working_in
from typer.testing import CliRunner

import dcavity
from dcavity.cli.main import app
from dcavity.experiment import preset_names

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
BLOCK = re.compile(r"(?ms)^( *<!-- not run -->\s*\n)?( *)```(\w*)\n(.*?)^\2```$")


def pages_in_order():
    index = (DOCS / "index.md").read_text(encoding="utf-8")
    how_to = index.partition("\n## How-to\n")[2].partition("\n## ")[0]
    first = [DOCS / name for name in re.findall(r"\]\(([\w-]+\.md)\)", how_to)]
    assert first
    return [README, *first, *sorted(set(DOCS.glob("*.md")) - set(first))]


PAGES = pages_in_order()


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
        if found[3] in ("python", "toml", "sh")
    ]


def shortened(source):
    """The experiment that a run really gets. More samples still mean more."""
    experiment = dcavity.load_experiment(source)
    if experiment.samples > 20:
        digits = len(str(experiment.samples))
        experiment = experiment.replace(samples=digits if experiment.diagonalize else 3 * digits)
    if getattr(experiment.ensemble, "n", None) == math.inf:
        ensemble = experiment.ensemble
        for name, values in ensemble.swept.items():
            kept = np.unique(np.linspace(0, len(values) - 1, 4).round().astype(int))
            ensemble = ensemble.at(**{name: [values[k] for k in kept]})
        grid = experiment.lam[:: math.ceil(experiment.lam.size / 13)]
        experiment = experiment.replace(ensemble=ensemble, grid=grid)
    return experiment


def follow(text, name="page"):
    namespace = {"__name__": "__main__"}
    for block in blocks_of(text):
        if saved := re.match(r"# ([\w-]+\.\w+)\s", block.text):
            Path(saved[1]).write_text(block.text, encoding="utf-8")
        with warnings_shown() as said:
            if block.language == "python":
                code = compile("\n" * block.line + block.text, name, "exec")
                if block.is_run:
                    exec(code, namespace)
            elif block.language == "toml":
                settings = tomllib.loads(block.text)
                if block.is_run and "ensemble" in settings:
                    dcavity.load_experiment({"samples": 1} | settings)
            else:
                for command in commands_of(block.text):
                    said += type_in(command) if block.is_run else only_parse(command)
        if block.is_run and re.search(r"#.*\bwarns\b", block.text):
            assert said, f"{name}:{block.line} announces a warning, but there is none"
        else:
            assert not said, f"{name}:{block.line} warns: {said}"


def commands_of(script):
    """The words of each command, with its program's bare name first."""
    for line in script.replace("\\\n", " ").splitlines():
        for command in line.split(" && "):
            words = shlex.split(command, comments=True)
            while words and re.match(r"\w+=", words[0]):  # a variable of the environment
                del words[0]
            if words:
                yield [Path(words[0]).name, *words[1:]]


def only_parse(words):
    if words[0] == "dcavity":
        typer.main.get_command(app).commands[words[1]].make_context(words[1], words[2:])
    return []


def type_in(words):
    """Carry out a command, or its stand-in. Returns the warnings that it printed."""
    match words:
        case ["dcavity", *arguments, ">", path]:
            result = invoke(arguments)
            Path(path).write_text(result.stdout, encoding="utf-8")
            return printed_warnings(result)
        case ["dcavity", *arguments]:
            return printed_warnings(invoke(arguments))
        case ["sbatch" | "mpirun", *_, script, experiment, store]:
            assert Path(script).is_file(), script
            return type_in(["dcavity", "run", experiment, "-o", store])
        case ["pip", "install", *packages]:
            for named in re.findall(r"\.\[(.*?)\]", " ".join(packages)):
                assert set(named.split(",")) <= set(EXTRAS), named
        case ["python", script, *_] if script.startswith("analysis/"):  # benchmarks take hours
            assert (ROOT / script).is_file(), script
        case ["python3", "-m", "venv", _] | ["source" | "pytest" | "micromamba", *_]:
            pass  # The tests already run in an installation.
        case ["printf" | "echo" | "cat" | "cp" | "mv" | "rm" | "mkdir" | "ls", *_]:
            line = " ".join(word if word == ">" else shlex.quote(word) for word in words)
            subprocess.run(["bash", "-c", line], check=True)
        case _:
            raise AssertionError(f"no stand-in for {shlex.join(words)}")
    return []


def invoke(arguments):
    arguments = [word.replace("s3://", "s3/") for word in arguments]  # a folder stands in for S3
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"dcavity {shlex.join(arguments)}\n{result.output}"
    return result


def printed_warnings(result):
    return re.findall(r"(?im)^\s*warning\b.*", result.output)


@pytest.fixture
def empty_folder(tmp_path):
    with working_in(tmp_path) as patch:
        patch.setattr("dcavity.runner.run.load_experiment", shortened)
        yield


@pytest.fixture(scope="module")
def folder_after_readme(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "deploy", folder / "deploy")
    follow_in(folder, README)
    return folder


def follow_in(folder, page):
    with working_in(folder) as patch:
        patch.setattr("dcavity.runner.run.load_experiment", shortened)
        follow(page.read_text(encoding="utf-8"), str(page))


@pytest.mark.slow
def test_the_readme_draws_its_first_figure(folder_after_readme):
    first = re.search(r"--plot (\S+)", README.read_text(encoding="utf-8"))[1]
    assert (folder_after_readme / first).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if blocks_of(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.stem,
)
def test_a_reader_goes_on_to(page, folder_after_readme):
    follow_in(folder_after_readme, page)


@pytest.mark.slow
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("name", preset_names())
def test_a_preset_runs_and_draws_without_a_warning(name):
    # The trial samples, from which a run warns before it starts, are those of the full preset.
    follow(f"```sh\ndcavity run {name} -o out.zarr --samples 2 --plot out.png\n```")
    assert Path("out.png").exists()


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    ("language", "text", "fault"),
    [
        ("python", "import dcavity\ndcavity.spectrum", "spectrum"),
        ("python", "import warnings\nwarnings.warn('beware')", "warns.*beware"),
        ("python", "import logging\nlogging.getLogger('dcavity').warning('mind')", "warns.*mind"),
        ("python", "1 + 1  # warns", "there is none"),
        ("toml", '[ensemble]\nkind = "poison"', "poison"),
        ("sh", "pip install . && .venv/bin/dcavity run a -o b \\\n --quickly", "quickly"),
        ("sh", "dcavity preset no-such-preset > mine.toml", "no-such-preset"),
        ("sh", "dcavity run covariance -o b --cluster absent.toml", "absent.toml"),
        ("sh", 'pip install ".[clusters]"', "clusters"),
        ("sh", "sbatch absent.sbatch covariance b", "absent.sbatch"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, fault):
    with pytest.raises(Exception, match=fault):
        follow(f"Words.\n\n```{language}\n{text}\n```\n")


@pytest.mark.slow
@pytest.mark.usefixtures("empty_folder")
def test_a_warning_in_the_summary_of_a_command_is_noticed():
    command = (
        "dcavity run anderson-square -o b --samples 1 --set method=cavity --set ensemble.width=0"
    )
    with warnings_shown():
        invoke(command.split()[1:])
    with pytest.raises(AssertionError, match=r"warns.*[Ll]oops"):
        follow("```sh\ndcavity status b\n```")


def test_a_page_that_imports_networkx_names_its_extra():
    extras = "|".join(name for name in EXTRAS if "networkx" in " ".join(EXTRAS[name]))
    for page in [*PAGES, *DOCS.glob("tutorials/*.ipynb")]:
        text = page.read_text(encoding="utf-8")
        assert "import networkx" not in text or re.search(rf"[\[`]({extras})[\]`]", text), page


def test_links_lead_to_files():
    for page in [*PAGES, *DOCS.glob("tutorials/*.ipynb")]:
        prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
        prose = re.sub(r"`[^`]*`|\$[^$]*\$", "", prose)
        targets = re.findall(r"\]\((?!\w+:)([\w./-]+)[#)]", prose)
        assert not [target for target in targets if not (page.parent / target).exists()], page
