"""The core under jit, strict promotion, sharding, and lowering for a GPU."""

import contextlib
import gc
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import KEY, N, P, sample

import grr_jax as grr


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@contextlib.contextmanager
def checking_leaks():
    """JAX searches the whole heap after each inner trace, so hide what was there before."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def follows(name, out, dtype):
    return name == "estimate" or {leaf.dtype.name for leaf in jax.tree.leaves(out)} == {dtype}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("error", "ignore:The fit did not converge")  # The paper's few steps.
def test_jit_agrees_with_eager_and_traces_once_under_strict_promotion(rng, name):
    chex.clear_trace_counter()
    compiled = jax.jit(chex.assert_max_traces(CALLS[name], n=1))
    first, second = (tuple(map(jnp.asarray, sample(rng))) for _ in range(2))
    with strictly(), jax.transfer_guard("disallow"):
        compiled(*first)
        out = compiled(*second)
    chex.assert_trees_all_close(out, CALLS[name](*second), atol=1e-4)
    assert follows(name, out, "float64")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.filterwarnings("error")
def test_the_portable_path_follows_the_dtype_with_x64_on_and_leaks_no_tracer(name, dtype):
    leaks = checking_leaks() if dtype == "float64" else contextlib.nullcontext()
    with grr.ranking.use("portable"), strictly(), leaks:
        out = jax.eval_shape(CALLS[name], jnp.ones((N, P), dtype), jnp.ones(N, dtype))
    assert follows(name, out, dtype)


def test_a_model_with_reverse_mode_alone_leaks_no_tracer():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, cotangent: (value * cotangent,))
    with checking_leaks():
        out = jax.eval_shape(lambda y: grr.minimize(lambda b: y - exp(b * y), 0.5), jnp.ones(N))
    assert out.params.shape == ()


FOR_DEVICES = CALLS | {
    "censored": lambda X, y: grr.fit_censored(X, y, above=y > 1).conf_int(),
    "ridge": lambda X, y: grr.fit(X, y, ridge=0.1).coef,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FOR_DEVICES)
@pytest.mark.filterwarnings("error")
def test_lowers_for_cuda_at_full_precision_with_nothing_of_the_cpu(name):
    shapes = jax.ShapeDtypeStruct((N, P), "float32"), jax.ShapeDtypeStruct((N,), "float32")
    with jax.enable_x64(False), strictly():
        traced = jax.jit(FOR_DEVICES[name]).trace(*shapes)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert follows(name, traced.out_info, "float32")
    calls = re.findall(r"custom_call @(\w+)", text)
    assert not [call for call in calls if re.search("grr_|callback|lapack", call)]
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((3,), ("rows",), (request.param,))


@pytest.mark.slow
def test_row_sharded_data_keeps_global_ranks_and_is_not_gathered(rng, mesh):
    X, y = sample(rng)
    rows = jax.device_put((X, y), NamedSharding(mesh, PartitionSpec("rows")))
    both = jax.jit(jax.value_and_grad(grr.grr_loss))
    chex.assert_trees_all_close(*jax.device_get((both(rows[1]), both(y))), atol=1e-14)
    np.testing.assert_allclose(grr.fit(*rows).conf_int(), grr.fit(X, y).conf_int(), atol=1e-5)
    program = jax.jit(grr.fit).lower(*rows).compile().as_text()
    assert f"[{N // 3},{P}]" in program and not re.search(rf"\[({N},{P}|{P},{N})\]", program)


@pytest.mark.slow
def test_draws_on_a_mesh_are_those_of_one_device(rng, mesh):
    X, y = sample(rng)
    fit = jax.device_put(grr.fit(X, y), jax.devices()[0])
    spread, single = (
        grr.bootstrap(KEY, fit, X, y, n_draws=307, mesh=mesh),
        grr.bootstrap(KEY, fit, X, y),
    )
    np.testing.assert_allclose(spread.draws, single.draws[:307], atol=1e-10)
    np.testing.assert_allclose(spread.intercept_draws, single.intercept_draws[:307], atol=1e-10)
    rows = jax.device_put((X, y), NamedSharding(mesh, PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        inside = jax.jit(
            lambda X, y: grr.bootstrap(KEY, grr.fit(X, y), X, y, n_draws=307, mesh=mesh)
        )
        np.testing.assert_allclose(inside(*rows).conf_int(), spread.conf_int(), atol=0.01)
