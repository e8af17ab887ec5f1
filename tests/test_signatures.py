"""Every signature and call of a public function in the manual fits the real function."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import dcavity
from dcavity.accessor import Accessor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
METHODS = {
    name: getattr(Accessor(None), name)
    for name, member in vars(Accessor).items()
    if inspect.isfunction(member) and not name.startswith("_")
}
FUNCTIONS = {
    name: getattr(module, name)
    for module in (dcavity, dcavity.laws)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}


def require_true(name, text):
    """A signature may leave out defaults and trailing or keyword-only options, and nothing else."""
    scope = {}
    exec(f"def documented({text}): ...", scope)
    shown = inspect.signature(scope["documented"]).parameters
    real = inspect.signature((FUNCTIONS | METHODS)[name]).parameters
    for position, (key, parameter) in enumerate(shown.items()):
        if parameter.kind == parameter.VAR_KEYWORD and key not in real:  # short for the options
            assert any(p.kind == p.KEYWORD_ONLY for p in real.values()), f"{name}: {key}"
            continue
        assert key in real and parameter.kind == real[key].kind, f"{name}: {key}"
        assert parameter.default in (parameter.empty, real[key].default), f"{name}: {key}"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            assert list(real)[position] == key, f"{name}: {key}"
    assert all(
        p.default is not p.empty or p.kind == p.VAR_KEYWORD
        for k, p in real.items()
        if k not in shown
    )


def signatures(text):
    """Those in the first column of a table."""
    for cell in re.findall(r"^\| (`.*?) \|", text, re.MULTILINE):
        for name, inside in re.findall(r"`(\w+)\(([^`]*)\)`", cell):
            if name in FUNCTIONS | METHODS:
                yield name, inside


def calls(text):
    """Those in Python blocks and in running text, with the function that each means."""
    prose = re.sub(r"```.*?```|^\| `[^|]*", "", text, flags=re.DOTALL | re.MULTILINE)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL) + re.findall(
        "`([^`]+)`", prose
    ):
        try:
            tree = ast.parse(code)
        except SyntaxError:
            continue
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            owner, _, name = ast.unparse(call.func).rpartition(".")
            known = {"": FUNCTIONS | METHODS, "dcavity": FUNCTIONS, "dcavity.laws": FUNCTIONS}
            if function := (METHODS if owner.endswith(".dcavity") else known.get(owner, {})).get(
                name
            ):
                yield function, call


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_fits_the_code(page):
    text = page.read_text(encoding="utf-8")
    for name, inside in signatures(text):
        require_true(name, inside)
    for function, call in calls(text):
        given = [argument for argument in call.args if ast.unparse(argument) != "..."]
        inspect.signature(function).bind_partial(
            *given, **{k.arg: k for k in call.keywords if k.arg}
        )


def test_every_function_has_its_signature_in_the_manual():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert {name for name, _ in signatures(text)} == set(FUNCTIONS | METHODS)
    assert dcavity.run in {function for function, _ in calls(text)}


@pytest.mark.parametrize(
    "inside", ["orders, method='cavity'", "*, method='exact'", "*, power=2", "method, orders"]
)
def test_a_false_signature_is_noticed(inside):
    with pytest.raises(AssertionError, match="moments"):
        require_true("moments", inside)
