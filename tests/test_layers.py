"""Imports point down the layers, and never round in a circle."""

import ast
import graphlib

from oracles import ROOT

LAYERS = [
    "_support",
    "ranking",
    "_loss theory scores",
    "_linear",
    "solvers schedules",
    "_fits _training",
    "_inference",
    "_formulas",
    "_analysis",
    "_cli _studies _plots _reading sklearn plots",
    "__init__ __main__ _as_command _old_names _frames",
]
HEIGHT = {name: i for i, names in enumerate(LAYERS) for name in names.split()}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in (ROOT / "grr_jax").rglob("*.py")}


def imported(source):
    """Our modules that the source imports anywhere, in functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Write imports in full, so that they show their layer."
            for alias in node.names if node.module.startswith("grr_jax") else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


GRAPH = {name: set(imported(path.read_text(encoding="utf-8"))) for name, path in MODULES.items()}


def height(module):
    return HEIGHT[[*module.split("."), "__init__"][1]]


def test_every_form_of_import_is_seen():
    source = "import grr_jax.plots\ndef f():\n from grr_jax import theory, fit"
    assert set(imported(source)) == {"grr_jax.plots", "grr_jax.theory", "grr_jax"}


def test_imports_point_down_the_layers():
    assert [(a, b) for a, used in GRAPH.items() for b in used if height(b) > height(a)] == []


def test_imports_form_no_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_formulas_know_nothing_of_fits():
    used = {b for a, imports in GRAPH.items() if "._formulas" in a for b in imports}
    assert {module.split(".")[1] for module in used} == {"_formulas", "_support"}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []
