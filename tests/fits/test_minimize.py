import operator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint
from oracles import KEY, least_wilcoxon_loss, sample

import grr_jax as grr

T = jnp.linspace(0.05, 4, 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [(None, 1e-8), (optax.adam(0.05), 1e-5), (optax.sgd(grr.schedules.two_stage(1.0, 20)), 1e-5)],
)
def test_a_linear_model_reaches_the_linear_programs_optimum(rng, optimizer, tolerance):
    X, y = sample(rng, n=60)
    params = {"w": jnp.zeros(3), "bias": 0, "act": jnp.tanh}
    found = grr.minimize(lambda p: y + 9 - X @ p["w"] - p["bias"], params, optimizer=optimizer)
    assert found.converged and found.params["act"] is jnp.tanh
    assert found.loss == pytest.approx(least_wilcoxon_loss(X, y), rel=tolerance)
    level = np.median(y + 9 - X @ found.params["w"])
    assert found.intercept + found.params["bias"] == pytest.approx(level)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda q: q[0] * T / (q[1] + T), [5, 0.7], [1, 2]),
        (lambda q: q[0] * jnp.exp(q[1] * T), [2, 1.2], [1, 0.1]),
    ],
)
def test_curves_under_vmap_with_outliers_in_float32(rng, model, truth, start):
    Y = np.asarray(model(truth) + 0.03 * rng.standard_cauchy((8, 200)), np.float32)
    Y[4:, 5::10] = 1e12
    start = jnp.array(start, jnp.float32)
    found = jax.vmap(lambda y: grr.minimize(lambda q: y - model(q), start, "sinusoidal"))(Y)
    assert found.converged.all()
    np.testing.assert_allclose(found.params, np.tile(truth, (8, 1)), rtol=0.1)


@pytest.mark.slow
def test_masks_failures_and_bad_input(rng):
    y = np.asarray(3 * T + 0.01 * rng.normal(size=200))
    holed = np.where(T < 1, np.nan, y)
    assert grr.minimize(lambda a: holed - a * T, 0.0, where=T >= 1).params == pytest.approx(
        3, abs=0.01
    )
    assert not grr.minimize(
        lambda a: y - a * T, 0.0, optimizer=optax.sgd(1e-4), max_steps=50
    ).converged
    with pytest.raises(ValueError, match="NaN"):
        grr.minimize(lambda a: holed - a * T, 0.0)
    with pytest.raises(ValueError, match=r"its shape is \(200, 200\)"):
        grr.minimize(lambda a: y - a * T[:, None], 0.0)


@pytest.mark.slow
def test_slow_progress_is_not_convergence(rng):
    X, y = (np.float32(a) for a in sample(rng, n=60))
    found = grr.minimize(
        lambda b: 100 * y - X @ b, jnp.zeros(3, "float32"), optimizer=optax.sgd(1e-3)
    )
    assert not found.converged


def test_score_switches_with_the_schedule_under_jit(rng):
    r = rng.normal(size=20)
    loss = jax.jit(lambda count: grr.grr_loss(r, grr.scores.two_stage("sign", count, 5)))
    np.testing.assert_allclose([loss(4), loss(5)], [grr.grr_loss(r), grr.grr_loss(r, "sign")])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "arrives"),
    [
        (optax.adam(optax.linear_schedule(0, 0.05, 100, transition_begin=400)), True),
        (optax.sgd(1e-9), False),
        (optax.MultiSteps(optax.adam(0.05), 8), True),
        (optax.adam(optax.linear_schedule(0.01, 0, 20)), False),
        (optax.lookahead(optax.adam(0.05), 5, 0.5), True),
        (optax.contrib.sophia(0.01, weight_decay=0), True),
        (optax.lbfgs(), True),
        (optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)), True),
        (optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3), opaque_mode=True), True),
    ],
    ids=[
        "late",
        "tiny",
        "accumulating",
        "decayed",
        "lookahead",
        "sophia",
        "lbfgs",
        "search",
        "sam",
    ],
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_convergence_is_judged_by_the_loss(rng, optimizer, arrives):
    X, y = sample(rng, n=60)
    solve = jax.jit(
        lambda: operator.attrgetter("loss", "converged")(
            grr.minimize(lambda b: y - X @ b, jnp.zeros(3), optimizer=optimizer)
        )
    )
    loss, converged = solve()
    assert converged == arrives == (loss < 1.001 * least_wilcoxon_loss(X, y))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "size"),
    [(lambda p: p[0] * p[1] * T, 2), (lambda p: jnp.tanh(T[:, None] * p[:60]) @ p[60:], 120)],
    ids=["product", "network"],
)
def test_a_saddle_is_no_minimum(rng, model, size):
    y = 2 * T + rng.normal(size=200)
    assert not jax.jit(lambda p: grr.minimize(lambda p: y - model(p), p).converged)(jnp.zeros(size))


@pytest.mark.slow
def test_integers_and_keys_are_left_alone_unless_they_are_starting_values(rng):
    X, y = sample(rng)
    kept = {
        "order": jnp.array([2, 0, 1]),
        "key": jax.random.PRNGKey(1),
        "step": np.int32(7),
        "n": 3,
    }

    def residuals(p):
        noise = 0 * jax.random.normal(p["key"], y.shape)
        return y - X[:, p["order"]][:, : p["n"]] @ p["b"] + noise

    found, fit = grr.minimize(residuals, {"b": np.array([1, 1, 1]), **kept}), grr.fit(X, y)
    assert all(
        found.params[name] is leaf and found.std_error[name] is None for name, leaf in kept.items()
    )
    np.testing.assert_allclose(found.params["b"], fit.coef[kept["order"]], atol=1e-4)
    np.testing.assert_allclose(found.cov, fit.cov[kept["order"]][:, kept["order"]], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["wilcoxon", "adaptive"])
def test_errors_on_a_curve_cover(rng, score):
    t = np.linspace(0, 4, 300)
    Y = 3 * np.exp(-1.3 * t) + 0.1 * rng.standard_cauchy((400, 300))
    start = {"height": 2.0, "rate": 1.0, "bias": 0.0}

    def solve(y):
        return grr.minimize(
            lambda p: y - p["bias"] - p["height"] * jnp.exp(-p["rate"] * t), start, score
        )

    found = jax.jit(lambda Y: jax.lax.map(solve, Y))(Y)
    assert found.converged.all() and np.isinf(found.std_error["bias"]).all()
    misses = [
        abs(found.params[k] - v) / found.std_error[k] for k, v in (("height", 3), ("rate", 1.3))
    ]
    assert 0.92 < np.mean(np.array(misses) < 1.96) < 0.98  # 93-97%, and the sampling error.
    if score == "adaptive":  # It has learned that Cauchy noise's far tails say nothing.
        assert np.median(found.score.a[:, -1] / found.score.a.max(axis=1)) < 0.6
        with pytest.raises(TypeError, match="key"):  # It needs none, but checks one that is given.
            grr.minimize(lambda a: Y[0] - a * t, 0.0, score, key="seed")


def test_an_optimizer_that_cannot_serve_is_refused_with_the_reason():
    with pytest.raises(TypeError, match="no gradient for each example"):
        grr.minimize(
            lambda a: T - a[0] * T**2, jnp.ones(2), optimizer=optax.contrib.dpsgd(1, 1, 0, KEY)
        )
    with pytest.raises(TypeError, match=r"such as optax.adam"):
        grr.minimize(lambda a: T - a * T**2, 1.0, optimizer=optax.adam)


@jax.custom_vjp
def opaque_decay(rate):
    """Its backward pass cannot itself be differentiated."""
    return jnp.exp(-rate * T)


opaque_decay.defvjp(
    lambda rate: (opaque_decay(rate), rate),
    lambda rate, u: (
        jax.lax.while_loop(
            lambda s: s[1], lambda s: (s[0], False), (-u @ (T * jnp.exp(-rate * T)), True)
        )[0],
    ),
)


def solved_decay(rate):
    return odeint(lambda x, _, rate: -rate * x, jnp.exp(-rate * T[0]), T, rate)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [solved_decay, opaque_decay])
def test_a_model_with_reverse_mode_alone_gives_the_fit_and_errors_of_its_formula(rng, decay):
    y = 3 * np.exp(-1.3 * T) + 0.05 * rng.standard_t(3, 200)
    found, expected = (
        grr.minimize(lambda p, f=f: y - p[0] * f(p[1]), jnp.array([2.0, 1.0]))
        for f in (decay, lambda rate: jnp.exp(-rate * T))
    )
    assert found.converged
    np.testing.assert_allclose(found.params, expected.params, atol=0.01 * expected.std_error.min())
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.01)


@pytest.mark.slow
def test_traced_integers_that_a_model_closes_over_do_not_leak(rng):
    X, y = map(jnp.asarray, sample(rng))

    @jax.jit
    def slope(y, order):
        return grr.minimize(lambda b: y - X[:, order] @ b, jnp.zeros(3)).params[0]

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(slope), y, jnp.arange(3)).shape == y.shape


@pytest.mark.slow
def test_each_stage_gets_the_schedule_afresh_and_a_spent_one_ends_the_run(rng):
    x = rng.uniform(0, 2, 400)
    y, score = x + (1 + x) * rng.normal(size=400), grr.scores.quantile(0.9)

    def solved(rate):
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, 200))
        return grr.minimize(lambda a: y - a * x, 0.0, score, optimizer=optimizer)

    found, fit = solved(0.05), grr.fit(x, y, score)
    assert found.converged and abs(found.params - fit.coef[0]) < 0.1 * fit.std_error[0]
    with pytest.warns(RuntimeWarning, match="optimizer has stopped moving"):
        assert solved(1e-4).n_iter <= 2 * 2 * 201
