import os
import tempfile
from pathlib import Path

# Each worker has one core. BLAS threads that spin on the other's would slow them both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

import grr_jax as grr

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


def pytest_configure(config):
    """Gives the run a cache of its own, which its workers and their processes share."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="grr-jax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["GRR_JAX_CACHE_DIR"] = folder.name
        os.environ.pop("GRR_JAX_CACHE_MB", None)


def _missing(reason):
    # CI has a compiler, so a skip there would hide a broken build.
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder


@pytest.fixture
def native():
    if grr.ranking.backend() != "native":
        _missing("the C++ kernel was not built")


@pytest.fixture(params=["native", "portable"])
def path(request):
    """Runs a test once on each ranking path."""
    if request.param == "native":
        request.getfixturevalue("native")
    with grr.ranking.use(request.param):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def lowered(monkeypatch):
    """Sets private thresholds, as in `lowered({"_support.blocks.LONG": 100})`, until the test ends.

    No program that was traced under other values is used, in the test or after it.
    """
    from grr_jax._calls import programs

    def lower(thresholds):
        for name, value in thresholds.items():
            monkeypatch.setattr(f"grr_jax.{name}", value)
        monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
        monkeypatch.setattr(programs, "_SOURCE", programs._SOURCE + repr(thresholds))
        jax.clear_caches()

    yield lower
    jax.clear_caches()
