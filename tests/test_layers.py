"""Imports point down the layers of docs/architecture.md, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import dcavity

LAYERS = [
    {"variables", "moments"},
    {
        "results",
        "operators",
        "settings",
        "resources",
        "console",
        "errors",
        "user_code",
        "code_digest",
    },
    {"solvers"},
    {"ensembles", "readers", "laws"},
    {"infinite"},
    {"experiment"},
    {"diagnostics"},
    {"sample"},
    {"density"},
    {"store"},
    {"runner"},
    {"analysis"},
    {"output"},
    {"accessor"},
    {"cli", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
ROOT = Path(dcavity.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports(path):
    """The package's modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "dcavity":
            for alias in node.names:
                full = f"{node.module}.{alias.name}".removeprefix("dcavity.")
                if (name := full if full in MODULES else full.rpartition(".")[0]) in MODULES:
                    yield name


def test_imports_point_down():
    edges = [(name, other) for name, path in MODULES.items() for other in imports(path)]
    assert ("sample.matrix", "solvers.solving") in edges
    assert not [(a, b) for a, b in edges if HEIGHT[a.split(".")[0]] < HEIGHT[b.split(".")[0]]]


def test_there_is_no_import_cycle():
    graph = {name: set(imports(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
