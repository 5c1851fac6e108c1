import gc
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
from grr_jax._support import executables, padding

# Compiling in parts wastes time where no core is idle, and the older emitters take half as long.
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] if jax.__version__.startswith("0.10.") else []
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
# Tracing and compiling are most of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)
# A second padded size would compile every shared program twice. `both_sizes` brings it back.
_TINY_ROWS, padding.TINY_ROWS = padding.TINY_ROWS, 0
_OFTEN_RUN = {"fit_program", "_fit_adaptive", "_screen", "_bootstrap"}
_usual_build = executables._built


def _built(function, structure, leaves, facts, options):
    """Optimising triples the time to compile. Only the plain programs of small tables repay it."""
    if function.func.__name__ in _OFTEN_RUN:
        data = jax.tree.unflatten(structure, leaves)[0]
        is_plain = data.weights is None and data.absorb is None and data.censoring is None
        if is_plain and len(data.y) == padding.SMALL_ROWS and data.y.dtype == np.float64:
            options = options | {"xla_backend_optimization_level": 1}
    return _usual_build(function, structure, leaves, facts, options)


executables._built = _built


@pytest.fixture
def both_sizes(monkeypatch):
    """Pads the smallest tables to their own size, as outside the tests."""
    monkeypatch.setattr(padding, "TINY_ROWS", _TINY_ROWS)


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
