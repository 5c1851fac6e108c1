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
from grr_jax._tables.command.main import main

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


@pytest.mark.parametrize("release", ["v1", "v2", "v3", "v4"])
def test_the_released_interface_has_only_grown(release):
    def parameters(line):
        found = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
        named = zip(found.kwonlyargs, found.kw_defaults, strict=True)
        defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
        spell = lambda pairs: [(a.arg, d and ast.unparse(d)) for a, d in pairs]  # noqa: E731
        return spell(zip(found.args, defaults, strict=True)), spell(named)

    today = {line.partition("(")[0]: line for line in interface()}
    for line in (ROOT / f"tests/released/api_{release}.txt").read_text().splitlines():
        now = today[line.partition("(")[0]]
        if "(" in line:
            (positional, named), (new_positional, new_named) = parameters(line), parameters(now)
            for (name, default), (new_name, new_default) in zip(
                positional, new_positional[: len(positional)], strict=True
            ):  # An argument that was required may have become optional.
                assert name == new_name and default in (None, new_default)
            assert {*named} <= {*new_named}
            assert all(
                default for _, default in {*new_positional, *new_named} - {*positional, *named}
            )


def test_collection_does_not_depend_on_the_clock(request):
    code = "import sys, time, pytest; now = time.time; time.time = lambda: now() + 1e7\n"
    code += "sys.exit(pytest.main(['--collect-only', '-q', '-m', '', '-p', 'no:cacheprovider']))"
    later = set(python("-c", code, cwd=ROOT).stdout.split("\n"))
    assert {item.nodeid for item in request.session.items} <= later


@pytest.mark.parametrize("hook", ["build_wheel", "build_editable"])
def test_without_cmake_it_builds_without_the_kernel(tmp_path, hook):
    code = "import sys; sys.modules['cmake'] = None; sys.path.insert(0, 'grr_jax/ranking/kernel')\n"
    code += f"import build_backend; build_backend.{hook}(sys.argv[1])"
    done = python("-B", "-c", code, tmp_path, cwd=ROOT, env={"PATH": str(tmp_path)})
    (wheel,) = tmp_path.glob("*.whl")
    assert "portable JAX" in done.stderr and wheel.name.endswith("-none-any.whl")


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
