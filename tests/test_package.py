"""The public interface, the layers, and the code in the documentation."""

import ast
import dataclasses
import doctest
import inspect
import re
import shlex
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import ROOT, python
from scipy import stats

import grr_jax as grr
import grr_jax.sklearn
from grr_jax._cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def public(module=grr, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        else:
            yield prefix + name, value
    if module is grr:
        yield from public(grr_jax.sklearn, "sklearn.")


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def interface():
    for name, value in public():
        if not inspect.isclass(value):
            yield name + signature(value)
            continue
        yield name + (signature(value) if name.startswith("sklearn") else "")
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in sorted({*fields, *vars(value)}):
            if not member.startswith(("_", "set_")):  # scikit-learn adds the latter.
                found = getattr(value, member, None)
                yield f"{name}.{member}" + (signature(found) if inspect.isfunction(found) else "")


def test_public_names_and_signatures_are_pinned():
    assert list(interface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_the_api_page_lists_every_name():
    page = (ROOT / "docs/api.md").read_text()
    names = {line.partition("(")[0].rpartition(".")[2] for line in interface()}
    assert not [name for name in names if not re.search(rf"[`.]{name}[`(]", page)]


def test_importing_loads_no_extra_and_changes_no_setting():
    code = "import sys, jax; before = dict(jax.config.values); import grr_jax\n"
    code += "assert before.items() <= dict(jax.config.values).items(); print(*sys.modules)"
    loaded = set(python("-c", code).stdout.split())
    assert not loaded & {
        "pandas",
        "formulaic",
        "sklearn",
        "matplotlib",
        "pyarrow",
        "tqdm",
        "polars",
    }


def test_imports_point_down_the_layers():
    layers = [
        "_checks _runtime _pytree _extras _text",
        "ranking",
        "_loss scores theory _law _order_statistics",
        "_fit _adaptive _sparse _minimize _result solvers schedules _problem _design _scoring"
        " _curvature _data _collinearity",
        "_bootstrap _hypotheses",
        "_cli _reading _studies _frames sklearn plots _limits __init__ __main__",
    ]
    height = {name: i for i, names in enumerate(layers) for name in names.split()}
    for path in (ROOT / "grr_jax").rglob("*.py"):
        own = height[path.relative_to(ROOT / "grr_jax").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("grr_jax"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(height[name] for name in used) <= own, path


@pytest.mark.parametrize(
    "value", [pytest.param(v, id=n) for n, v in public() if ">>>" in v.__doc__]
)
def test_docstring_examples(value):
    names = {"grr": grr, "jax": jax, "jnp": jnp, "np": np, "stats": stats, value.__name__: value}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, "example", None, 0)
    with jax.enable_x64(False), np.printoptions(precision=5):  # float32's last digit varies.
        assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.filterwarnings("ignore:.*high-leverage")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs_and_links_resolve(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    with jax.enable_x64(False):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, names)
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for command in re.findall(r"grr-jax (fit .*)", block):
            assert main(shlex.split(command)) == 0
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
