"""The core under jit, strict promotion, sharding, and lowering for a GPU."""

import contextlib
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import KEY, N, P, sample

import grr_jax as grr
from grr_jax import scores

SHAPED = scores.monotone(scores.winsorize(scores.from_cqr([0.2, 0.6], [1.0, 2.0]), 0.1))
CALLS = {
    "loss": lambda X, y: jax.value_and_grad(grr.grr_loss)(
        y, SHAPED, multipliers=X[:, 0], where=y < 3
    ),
    "intercept": lambda X, y: grr.intercept(X.T, scores.trim(scores.quantile(0.3), 0.1)),
    "estimate": lambda X, y: scores.estimate(y, monotone=True).values(9),
    "schedule": lambda X, y: grr.schedules.two_stage(y[0], 3)(jnp.arange(5)),
    "fit": lambda X, y: (fit := grr.fit(X, y)).predict(X) + fit.conf_int()[0, 0],
    "paper": lambda X, y: grr.fit(X, y, "normal", solver=grr.solvers.paper(5, 5)).coef,
    "adaptive": lambda X, y: grr.fit_adaptive(KEY, X, y).conf_int(),
    "resistant": lambda X, y: (fit := grr.fit_resistant(KEY, X, y)).predict(X) * fit.weights,
    "derivative": lambda X, y: jax.grad(
        lambda *data: grr.fit(*data[:2], weights=data[2]).intercept, (0, 1, 2)
    )(X, y, 1 + X[:, 0] ** 2),
    "sparse": lambda X, y: grr.fit_sparse(KEY, X, y).coef,
    "bootstrap": lambda X, y: grr.bootstrap(KEY, grr.fit(X, y), X, y).conf_int(),
    "weighted": lambda X, y: (
        jax.grad(lambda w: grr.grr_loss(y, "sign", weights=w))(y * y),
        grr.intercept(y, weights=y * y),
        grr.fit_adaptive(KEY, X, y, weights=1 + X[:, 0] ** 2).conf_int(),
    ),
    "robust": lambda X, y: (
        grr.robust_cov(fit := grr.fit(X, y), X, y, lags=2),
        grr.robust_cov(fit, X, y, groups=jnp.round(9 * X[:, 0])),
    ),
    "minimize": lambda X, y: grr.minimize(lambda b: y - X @ b, 0 * X[0]).params,
    "optimizer": lambda X, y: (
        grr.minimize(lambda b: y - X @ b, 0 * X[0], optimizer=optax.sgd(1.0)).params
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_jit_agrees_with_eager_and_traces_once(rng, name):
    chex.clear_trace_counter()
    compiled = jax.jit(chex.assert_max_traces(CALLS[name], n=1))
    compiled(*map(jnp.asarray, sample(rng)))
    X, y = map(jnp.asarray, sample(rng))
    chex.assert_trees_all_close(compiled(X, y), CALLS[name](X, y), atol=1e-4)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("dtype", "x64"), [("float64", True), ("float32", True), ("float32", False)]
)
@pytest.mark.filterwarnings("error")
def test_strict_promotion_and_dtype_follow_the_input(name, dtype, x64):
    with (
        grr.ranking.use("portable") if dtype == "float32" else contextlib.nullcontext(),
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        out = jax.eval_shape(CALLS[name], jnp.ones((N, P), dtype), jnp.ones(N, dtype))
    assert name == "estimate" or {leaf.dtype.name for leaf in jax.tree.leaves(out)} == {dtype}


@pytest.mark.parametrize("name", CALLS)
def test_lowers_for_cuda_at_full_precision_with_nothing_of_the_cpu(name):
    shapes = jax.ShapeDtypeStruct((N, P), "float32"), jax.ShapeDtypeStruct((N,), "float32")
    text = jax.jit(CALLS[name]).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"custom_call @(\w+)", text)
    assert not [call for call in calls if re.search("grr_|callback|lapack", call)]
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((3,), ("rows",), (request.param,))


def test_row_sharded_data_keeps_global_ranks_and_is_not_gathered(rng, mesh):
    X, y = sample(rng)
    rows = jax.device_put((X, y), NamedSharding(mesh, PartitionSpec("rows")))
    both = jax.jit(jax.value_and_grad(grr.grr_loss))
    chex.assert_trees_all_close(*jax.device_get((both(rows[1]), both(y))), atol=1e-14)
    np.testing.assert_allclose(grr.fit(*rows).conf_int(), grr.fit(X, y).conf_int(), atol=1e-5)
    program = jax.jit(grr.fit).lower(*rows).compile().as_text()
    assert f"[{N // 3},{P}]" in program and not re.search(rf"\[({N},{P}|{P},{N})\]", program)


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
