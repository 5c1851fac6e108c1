"""The loss and the fits inside `shard_map`, on sharded batches, exported, and lowered for a TPU."""

import pickle
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS
from jax.experimental import serialize_executable
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec
from oracles import N, P, python, sample
from scipy.stats import rankdata

import grr_jax as grr
from grr_jax.ranking import _portable


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((3,), ("rows",), (request.param,))


def by_rows(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, Spec("rows")))


@pytest.mark.slow
def test_a_data_parallel_training_step(path, rng, mesh):
    X, y = sample(rng)

    def loss(b, X, y):
        return grr.grr_loss(y - X @ b, "normal") + grr.intercept(y - X @ b, weights=y * y) ** 2

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(Spec(), Spec("rows"), Spec("rows")), out_specs=Spec())
    def step(b, X, y):
        return jax.value_and_grad(lambda b: jax.lax.pmean(loss(b, X, y), "rows"))(b)

    def by_shard(b):
        return jax.vmap(loss, (None, 0, 0))(b, X.reshape(3, -1, P), y.reshape(3, -1)).mean()

    expected = jax.jit(jax.value_and_grad(by_shard))(np.ones(P))
    found = step(np.ones(P), *by_rows(mesh, X, y))
    chex.assert_trees_all_close(*jax.device_get((found, expected)), atol=1e-12)


@pytest.mark.slow
def test_a_fit_of_each_shard_and_its_gradient(rng, mesh):
    X, y = sample(rng)
    each = jax.shard_map(
        lambda X, y: grr.fit(X, y).coef, mesh=mesh, in_specs=Spec("rows"), out_specs=Spec("rows")
    )
    both = jax.jit(lambda X, y: (each(X, y), jax.grad(lambda y: each(X, y).sum())(y)))
    coef, gradient = jax.device_get(both(*by_rows(mesh, X, y)))
    np.testing.assert_allclose(coef[P:-P], grr.fit(X[100:200], y[100:200]).coef, atol=1e-5)
    np.testing.assert_allclose(gradient @ X, [3, 3, 3], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_everything_traces_inside_shard_map_and_varies_only_with_its_data(name):
    mesh = jax.make_mesh((3, 1), ("rows", "model"), (AxisType.Auto,) * 2)

    def stacked(X, y):
        return jax.tree.map(lambda leaf: leaf[None], CALLS[name](X, y))

    each = jax.shard_map(stacked, mesh=mesh, in_specs=Spec("rows"), out_specs=Spec("rows"))
    with grr.ranking.use("portable"):
        found = jax.eval_shape(each, jnp.ones((N, P)), jnp.ones(N))
    assert {leaf.shape[0] for leaf in jax.tree.leaves(found)} == {3}


@pytest.mark.parametrize("weighted", [False, True])
def test_each_device_ranks_its_own_part_of_a_batch(native, rng, mesh, weighted):
    r, w = rng.normal(size=(6, 50)), rng.uniform(1, 2, 50) if weighted else None
    gradient = jax.jit(jax.grad(lambda r: grr.grr_loss(r, weights=w).sum()))
    np.testing.assert_allclose(gradient(*by_rows(mesh, r)), gradient(r), atol=1e-14)
    text = gradient.lower(*by_rows(mesh, r)).compile().as_text()
    assert re.search(r"f64\[2,50\].*custom_call_target=.grr_", text) and "[6,50]{" not in text


@pytest.mark.slow
def test_a_model_exports_with_any_batch_size_and_needs_no_kernel(rng):
    def model(r):
        return jax.value_and_grad(lambda r: grr.grr_loss(r, "sign").sum())(r), grr.intercept(r)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 20"), jnp.float32)
    exported, r = jax.export.export(jax.jit(model))(shape), rng.normal(size=(4, 20)).astype("f4")
    assert "@grr_" not in exported.mlir_module()
    chex.assert_trees_all_close(exported.call(r), model(r), atol=1e-6)
    X, y = sample(rng)
    coef = jax.export.export(jax.jit(lambda X, y: grr.fit(X, y).coef))(X, y).call(X, y)
    np.testing.assert_allclose(coef, grr.fit(X, y).coef, atol=1e-5)


@pytest.mark.slow
def test_a_stored_executable_finds_the_kernel_and_lapack_after_a_bare_import(native, tmp_path):
    r = np.array([4, 0, 1, 3], np.float32)
    x = np.array([2, 0, 0.5, 1.5], np.float32)
    compiled = jax.jit(lambda r: grr.grr_loss(r, "sign") + grr.fit(x, r).coef[0]).lower(r).compile()
    assert "lapack" in compiled.as_text()
    (tmp_path / "loss").write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
    code = "import pickle, sys, jax, numpy as np, grr_jax\n"
    code += "jax.config.update('jax_num_cpu_devices', 2)\n"  # No backend has started.
    code += "from jax.experimental.serialize_executable import deserialize_and_load as load\n"
    code += "parts = pickle.load(open(sys.argv[1], 'rb'))\n"
    code += "print(load(*parts, execution_devices=jax.devices()[:1])(np.float32([4, 0, 1, 3])))"
    assert float(python("-c", code, tmp_path / "loss").stdout) == pytest.approx(1.5 + 2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["loss", "paper", "weighted", "bootstrap", "robust"])
def test_float64_lowers_for_a_tpu_without_reading_its_bits(name):
    traced = jax.jit(CALLS[name]).trace(jnp.ones((N, P)), jnp.ones(N))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "sort" in text and not re.search(r"bitcast_convert.*[fi]64>|@grr_", text)


def test_the_keys_for_a_tpu_order_float64(rng):
    values = np.append(1 + rng.integers(-9, 9, 60) * 2.0**-52, [0.0, -0.0, np.inf, -np.inf, 1e30])
    values = np.append(values, [*rng.standard_cauchy(60), np.nan])
    keys = np.array(jax.jit(_portable._parts)(values))
    ranks = np.unique(keys.T, axis=0, return_inverse=True)[1].ravel() + 1
    assert list(ranks[:-1]) == list(rankdata(values[:-1], "dense")) and ranks[-1] > ranks[:-1].max()


@pytest.mark.slow
def test_numpy_float64_stays_out_of_a_tpu_unless_asked_for(rng, monkeypatch):
    X, y = sample(rng)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.enable_x64(False):
        assert grr.fit(X + 1e3, y).coef.dtype == np.float32
