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
from oracles import KEY, ROOT, python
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


def test_each_call_gives_its_public_class_and_finds_a_known_slope(rng):
    x = rng.normal(size=200)
    y = 1 + 2 * x + rng.standard_t(3, 200) / 10
    fit, quantiles = grr.fit(x, y), grr.fit_quantiles(x, y, [0.25, 0.75])
    draws, results = grr.bootstrap(KEY, fit, x, y), grr.regress("y ~ x", {"x": x, "y": y})
    solution = grr.minimize(lambda slope: y - slope * x, 0.0)
    kinds = {
        grr.Fit: fit,
        grr.Quantiles: quantiles,
        grr.Bootstrap: draws,
        grr.Results: results,
        grr.Solution: solution,
        grr.RunningLoss: grr.running_loss(),
        grr.scores.Score: fit.score,
        grr.solvers.Solver: grr.solvers.default(),
    }
    assert all(isinstance(value, kind) for kind, value in kinds.items())
    assert solution.scales is None and solution.conf_int(0.999)[0] < 2 < solution.conf_int(0.999)[1]
    slopes = fit.coef, quantiles.coef, draws.conf_int(), results.params["x"], solution.params
    np.testing.assert_allclose(np.concatenate([*map(np.ravel, slopes)]), 2, atol=0.05)
    lower, upper = draws.intercept_conf_int()
    assert np.mean((lower <= draws.intercept_draws) & (draws.intercept_draws <= upper)) > 0.9
    assert fit.stage_one_steps < fit.n_iter
    assert fit.history[fit.n_iter - 1] == pytest.approx(fit.loss)


def test_the_quick_tests_use_every_public_name():
    def is_long(marks):
        return re.search(r"mark\.(slow|study)", " ".join(map(ast.unparse, marks)))

    used = set()
    for path in (ROOT / "tests").rglob("test_*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        if not is_long(node for node in body if ast.unparse(node).startswith("pytestmark")):
            quick = [node for node in body if not is_long(getattr(node, "decorator_list", []))]
            parts = (part for node in quick for part in ast.walk(node))
            used |= {getattr(part, "attr", getattr(part, "id", None)) for part in parts}
    names = {line.partition("(")[0].rpartition(".")[2] for line in interface()}
    assert sorted(names - used) == []


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "value", [pytest.param(v, id=n) for n, v in public() if ">>>" in v.__doc__]
)
def test_docstring_examples(value):
    names = {"grr": grr, "jax": jax, "jnp": jnp, "np": np, "stats": stats, value.__name__: value}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, "example", None, 0)
    with jax.enable_x64(False), np.printoptions(precision=5):  # float32's last digit varies.
        assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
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
