import os
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from oracles import ROOT, python
from scipy.stats import rankdata

import grr_jax as grr
from grr_jax.ranking import _native
from grr_jax.ranking._portable import Cells
from grr_jax.ranking._ranks import argsort, rank_scores, weighted_scores


def hard_inputs(rng, n, dtype):
    info, integer = np.finfo(dtype), f"int{np.finfo(dtype).bits}"
    special = [0.0, -0.0, np.inf, -np.inf, info.max, info.min, info.tiny, info.smallest_subnormal]
    return [
        values.astype(dtype)
        for values in (
            rng.standard_cauchy(n),
            rng.integers(0, 5, n),
            np.zeros(n),
            np.sort(rng.normal(size=n))[::-1],
            rng.choice(special, n),
            (np.ones(n, dtype).view(integer) + rng.integers(0, n, n, dtype=integer)).view(dtype),
            rng.integers(0, 2 * n, n, dtype=integer).view(dtype) * rng.choice([-1, 1], n),
            rng.integers(0, 3, n) + 1e-12 * rng.normal(size=n),
            rng.choice([-1, 1], n) * 2.0 ** rng.uniform(-120, 120, n),
        )
    ]


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 25, 1000, 70_000])
@pytest.mark.parametrize(
    ("dtype", "x64"), [("float64", True), ("float32", True), ("float32", False)]
)
def test_ranks_are_exactly_scipys(path, rng, n, dtype, x64):
    with jax.enable_x64(x64):
        both = jax.jit(lambda v, table: (rank_scores(v, table), argsort(v)))
        for values in hard_inputs(rng, n, dtype):
            ranks, order = both(values, np.arange(1, n + 1, dtype=dtype))
            np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
            # A float32 mean over a long tie is rounded; the order above is what must be exact.
            tolerance = 0 if dtype == "float64" or n <= 1000 else 1e-5
            np.testing.assert_allclose(ranks, rankdata(values), rtol=tolerance)


def test_nans_rank_last_and_tie(path):
    values = np.array([np.nan, np.inf, -np.nan, -1.0])
    np.testing.assert_array_equal(rank_scores(values, np.arange(4.0)), [2.5, 1, 2.5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("tied_weights", [None, (0, 0, 0), (0, 1, 0), (1, 0, 2), (1, 1, 1)])
def test_tied_rows_share_their_stretch_by_weight(path, rng, tied_weights):
    values, weights = rng.normal(size=40), rng.integers(0, 3, 40).astype(float)
    if tied_weights:
        values[:3], weights[:3] = values[0], tied_weights
    weights *= 40 / weights.sum()
    # Under the score phi(u) = u, a row's integral is its weight times the middle of its stretch.
    identity = Cells(np.arange(40) + 0.5, np.ones(40), np.full(40, -1.0))
    middles = (np.sign(values[:, None] - values) + 1) / 2 @ weights
    np.testing.assert_allclose(weighted_scores(values, weights, identity), weights * middles)


@pytest.mark.slow
def test_vmap_broadcasts_either_argument(path, rng):
    values, tables = rng.normal(size=(3, 40)), rng.normal(size=(2, 40))
    crossed = jax.vmap(jax.vmap(rank_scores, (0, None)), (None, 0))(values, tables)
    np.testing.assert_array_equal(crossed, tables[:, rankdata(values, axis=1).astype(int) - 1])


def test_forcing_a_path_changes_the_compiled_program(native):
    loss = jax.jit(grr.grr_loss)
    assert "grr_scores" in loss.lower(np.ones(5)).as_text()
    with grr.ranking.use("portable"):
        assert grr.ranking.backend() == "portable"
        assert "grr_scores" not in loss.lower(np.ones(5)).as_text()
    with pytest.raises(ValueError, match="Unknown ranking path 'fast'"):
        grr.ranking.use("fast")


@pytest.mark.slow
def test_environment_variable_forces_portable():
    code = "import grr_jax; print(grr_jax.ranking.backend())"
    assert (
        python("-c", code, env=os.environ | {"GRR_JAX_RANKING": "portable"}).stdout == "portable\n"
    )


@pytest.mark.parametrize("fault", ["newer headers", "corrupt file"])
def test_unsuitable_kernel_falls_back_with_one_warning(native, monkeypatch, tmp_path, fault):
    if fault == "newer headers":
        monkeypatch.setattr(_native, "_jaxlib_ffi_version", lambda: (0, 0))
    else:
        (broken := tmp_path / "kernel.so").write_bytes(b"not a library")
        monkeypatch.setattr(_native, "_find_library", lambda: broken)
    monkeypatch.setattr(
        _native, "available", _native.functools.cache(_native.available.__wrapped__)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert grr.ranking.backend() == "portable"
        np.testing.assert_array_equal(argsort(np.array([3.0, 1.0, 2.0])), [1, 2, 0])
    assert ["portable JAX" in str(warning.message) for warning in caught] == [True]


def test_kernel_from_several_threads(native, rng):
    rows = [rng.standard_cauchy(shape).round(3) for shape in [(1, 80_000), (30, 2000)] * 12]
    ranks = jax.jit(jax.vmap(lambda v: rank_scores(v, np.arange(1.0, len(v) + 1))))
    with ThreadPoolExecutor(6) as pool:
        for values, found in zip(rows, pool.map(lambda v: np.asarray(ranks(v)), rows), strict=True):
            np.testing.assert_array_equal(found, rankdata(values, axis=1))


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("g++") is None, reason="g++ is not installed")
def test_kernel_under_sanitizers(tmp_path):
    flags = "-std=c++17 -O1 -g -pthread -ffp-contract=off -fno-sanitize-recover=all"
    flags += " -fsanitize=address,undefined,float-cast-overflow"
    sources = [f"-I{ROOT}/grr_jax/ranking/kernel", ROOT / "tests/ranking/kernel_check.cc"]
    subprocess.run(["g++", *flags.split(), *sources, "-o", tmp_path / "check"], check=True)
    done = subprocess.run([tmp_path / "check"], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 500


@pytest.mark.slow
def test_a_platform_list_without_a_cpu_is_no_fault_of_the_install(native):
    code = "import grr_jax as grr; print(grr.ranking.backend()); grr.ranking.use('native')"
    done = python("-c", code, env=os.environ | {"JAX_PLATFORMS": "cuda"}, check=False)
    assert done.stdout == "portable\n" and "add cpu to JAX_PLATFORMS" in done.stderr
    assert "einstall" not in done.stderr
