"""A pytest plugin for `against.sh`. It skips a release's tests that need a private name now gone.

The other tests in their files still run. A private name that is still there is used as it is.
"""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest

# These compare the release's listings, and its folders, with the package. Both may grow.
_LISTINGS = ("names_and_signatures_are_pinned", "api_page_lists_every_name", "test_layers.py")


def _exists(module, name):
    """The stand-ins that old pickles import have no file."""
    try:
        found = getattr(importlib.import_module(module), name, None)
        found = importlib.import_module(f"{module}.{name}") if found is None else found
        return not inspect.ismodule(found) or hasattr(found, "__file__")
    except ImportError:
        return False


def gone(name):
    """Stands for a private name, and skips the test that uses it."""

    def skip(*_, **__):
        pytest.skip(f"it uses the private {name}", allow_module_level=True)

    class Skipping(type):
        __call__ = skip

        def __getattr__(cls, attribute):
            return super().__getattribute__(attribute) if attribute.startswith("_") else skip()

    return Skipping("Gone", (Exception,), {})  # So it may also be passed to `pytest.raises`.


class _StandIns(ast.NodeTransformer):
    def visit_ImportFrom(self, node):
        module, lines = node.module or "", []
        for alias in node.names:
            path, own = f"{module}.{alias.name}", alias.asname or alias.name
            if re.match(r"grr_jax.*\._", path) and not _exists(module, alias.name):
                lines.append(f"{own} = __import__('public_only').gone({path!r})")
            else:
                lines.append(f"from {module} import {alias.name} as {own}")
        return ast.parse("\n".join(lines)).body


@pytest.fixture
def both_sizes():
    """Format 4's tests ask for the package's own padding by this name."""


def pytest_configure(config):
    """Rewrites the copy of the release's tests, before any is collected."""
    if not hasattr(config, "workerinput"):
        for path in Path("tests").rglob("test_*.py"):
            tree = _StandIns().visit(ast.parse(path.read_text(encoding="utf-8")))
            path.write_text(ast.unparse(tree), encoding="utf-8")


def pytest_collection_modifyitems(items):
    for item in items:
        if any(listing in item.nodeid for listing in _LISTINGS):
            item.add_marker(pytest.mark.skip("it compares a listing that may grow"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except (AttributeError, ImportError) as error:  # As `monkeypatch` raises for a dotted path.
        if re.match(r"(import error in |.* object at |<module ')grr_jax\S*\._", str(error)):
            pytest.skip(f"it patches a private name: {error}")
        raise
