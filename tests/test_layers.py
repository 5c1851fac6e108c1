"""The four parts: what each may import, and what each may not do. See docs/contributing.md."""

import ast
import graphlib
import re

import pytest
from oracles import ROOT, python

LAYERS = [
    "_support",
    "ranking",
    "_core scores solvers schedules theory",
    "_models",
    "_calls",
    "_tables sklearn plots",
    "__init__ __main__ _as_command _old_names",
]
HEIGHT = {name: i for i, names in enumerate(LAYERS) for name in names.split()}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in (ROOT / "grr_jax").rglob("*.py")}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def imported(tree):
    """Our modules that the source imports anywhere, in functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Write imports in full, so that they show their layer."
            for alias in node.names if node.module.startswith("grr_jax") else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


# The plots take `Results` from the package, which has a stand-in for it where pandas is missing.
GRAPH = {
    name: set(imported(tree)) - ({"grr_jax"} if "._tables" in name or "plots" in name else set())
    for name, tree in TREES.items()
}


def part(module):
    return [*module.split("."), "__init__"][1]


def names_in(tree):
    """Every name that the code defines, imports or uses, with dotted names whole."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name | ast.Attribute):
            yield ast.unparse(node)
        for field in ("name", "arg", "module"):
            if isinstance(name := getattr(node, field, None), str):
                yield name


def uses(parts, pattern):
    """The names in those parts that match."""
    return sorted(
        {
            (module, name)
            for module, tree in TREES.items()
            if part(module) in parts.split()
            for name in names_in(tree)
            if re.search(pattern, name)
        }
    )


def test_every_form_of_import_is_seen():
    source = "import grr_jax.plots\ndef f():\n from grr_jax import theory, fit"
    assert set(imported(ast.parse(source))) == {"grr_jax.plots", "grr_jax.theory", "grr_jax"}


def test_imports_point_down_the_layers():
    pairs = [(a, b) for a, used in GRAPH.items() for b in used]
    assert [(a, b) for a, b in pairs if HEIGHT[part(b)] > HEIGHT[part(a)]] == []


def test_imports_form_no_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


MODELS = r"(?i)censor|gehan|resistant|lasso|fit_sparse|nonlinear|fit_quantiles|(?-i:\bridge|Ridge)"
HOST = {
    "pad": r"padding|padded|round_up",
    "touch the disk": r"^(open|os|pathlib|Path|pickle|tempfile|shutil)\b",
    "warn": r"(?i)\bwarn|^print$",
    "ask whether it is traced": r"is_traced|tracing|Tracer|at_once",
}


def test_the_core_names_no_model():
    assert uses("_core", MODELS) == []


@pytest.mark.parametrize("deed", HOST)
def test_the_core_and_the_models_are_only_mathematics(deed):
    assert uses("_core _models", HOST[deed]) == []
    assert uses("_calls", HOST[deed]), "The pattern must catch the part whose job this is."


def test_no_model_names_another():
    models = [name for name in GRAPH if part(name) == "_models" and name.count(".") > 1]
    shared = {"proximal"}  # A step that two solvers take.
    for name in models:
        used = {other.split(".")[2] for other in GRAPH[name] if part(other) == "_models"}
        assert used <= {name.split(".")[2], *shared}, name


def test_no_model_patches_a_result_of_the_core():
    assert uses("_models", r"\.with_errors$|^Uncertainty$") == []


def test_the_calls_compute_no_statistic():
    """They may count and compare, to check their input and to name the cause of a NaN."""
    assert uses("_calls", r"linalg|scipy\.s|\.(std|var|median|quantile|percentile)$") == []


def test_the_tables_take_leverage_and_sandwiches_from_the_core():
    analysis = [(a, name) for a, name in uses("_tables", r"^(jnp|jax\.numpy|jax\.lax)\b")]
    assert [a for a, _ in analysis if ".studies" not in a] == []
    assert uses("_tables", r"^(bahadur|RowTerms|HatMatrix|whiten)$") == []


def test_formulas_know_nothing_of_fits():
    used = {b for a, imports in GRAPH.items() if "._tables.formulas" in a for b in imports}
    assert [module for module in used if re.search(r"analysis|fit|solvers|scores", module)] == []


def test_solvers_hold_only_what_a_plain_fit_uses():
    reached, waiting = set(), ["grr_jax._core.fit", "grr_jax.solvers"]
    while waiting:
        reached.add(module := waiting.pop())
        waiting += GRAPH[module] - reached
    assert {name for name in MODULES if part(name) == "solvers"} <= reached


def test_only_the_calls_read_a_fits_private_fields():
    private = r"fit\._(uncertainty|learning|censoring|where|effects|strayed|stage_one)"
    assert uses("_core _models _tables solvers sklearn", private) == []


@pytest.mark.slow
def test_importing_loads_no_table_but_registers_the_kernel(native):
    code = "import sys, grr_jax\n"
    code += "print(grr_jax.ranking.backend(), *(m for m in sys.modules if '._tables' in m))"
    assert python("-c", code).stdout == "native\n"


def test_no_two_classes_share_a_name():
    trees = TREES.values()
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []
