import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import standardised, tied_scores

import grr_jax as grr
from grr_jax import grr_loss, scores

NAMES = ["wilcoxon", "sign", "sinusoidal", "normal"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_value_and_gradient_share_scores_across_ties(path, rng, name):
    r, m = rng.integers(0, 12, 40).astype(float), rng.uniform(size=40)
    a = tied_scores(r, np.asarray(getattr(scores, name)().values(40)))
    value, gradient = jax.value_and_grad(grr_loss)(r, name, multipliers=m)
    np.testing.assert_allclose(value, np.mean(m * a * r), rtol=1e-12)
    np.testing.assert_allclose(gradient, m * a / 40, atol=1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_gradient_matches_finite_differences_away_from_ties(rng, name):
    for _ in range(5):
        r, direction = rng.permutation(30) + rng.uniform(0, 0.5, 30), rng.normal(size=30)
        slope = (grr_loss(r + 1e-3 * direction, name) - grr_loss(r - 1e-3 * direction, name)) / 2e-3
        tangent = jax.jvp(lambda r: grr_loss(r, name), (r,), (direction,))[1]
        np.testing.assert_allclose(tangent, slope, atol=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_shift_scale_and_row_order(rng, name):
    for _ in range(10):
        r, shift, scale = rng.standard_cauchy(30).round(1), rng.normal(0, 50), rng.lognormal()
        moved = grr_loss(scale * rng.permutation(r) + shift, name)
        np.testing.assert_allclose(moved, scale * grr_loss(r, name), rtol=1e-10)


def test_convex_exactly_when_the_score_increases(rng):
    for trial in range(30):
        a = np.sort(rng.normal(size=6)) if trial % 2 else rng.normal(size=6)
        score, (r, s) = scores.from_values(a), rng.normal(size=(2, 400, 6))
        # Swapping neighbours in a sorted vector crosses one kink, so it finds any concave one.
        r[:5], s[:5] = np.arange(6.0), np.arange(6.0) + np.eye(5, 6) - np.eye(5, 6, 1)
        gap = (grr_loss(r, score) + grr_loss(s, score)) / 2 - grr_loss((r + s) / 2, score)
        assert (gap.min() > -1e-12) == np.all(np.diff(a) >= 0) == grr.theory.is_convex(score, 6)


def test_one_ranking_serves_value_and_gradient(native):
    for argnums in (0, (0, 1)):
        both = jax.value_and_grad(lambda r, a: grr_loss(r, scores.from_values(a)), argnums)
        text = jax.jit(both).lower(np.ones(9), np.arange(9.0)).compile().as_text()
        assert text.count('custom_call_target="grr_') == 1


@pytest.mark.slow
def test_hessian_and_scan(path, rng):
    r = rng.normal(size=(4, 7))
    np.testing.assert_array_equal(jax.hessian(grr_loss)(r[0]), 0)
    gradient = jax.grad(grr_loss)(r[0])
    squared = jax.hessian(lambda r: grr_loss(r) ** 2)(r[0])
    np.testing.assert_allclose(squared, 2 * np.outer(gradient, gradient), atol=1e-14)
    total = jax.grad(lambda r: jax.lax.scan(lambda c, x: (c + grr_loss(x), None), 0.0, r)[0])(r)
    np.testing.assert_allclose(total[0], gradient)


@pytest.mark.slow
def test_masked_entries_may_hold_nan(path, rng):
    r, m, keep = rng.normal(size=(2, 3, 20)), rng.uniform(size=20), rng.uniform(size=(3, 20)) < 0.7
    options = {"multipliers": np.where(keep, m, np.nan), "where": keep}
    holed = np.where(keep, r, np.nan)
    found = grr_loss(holed, "normal", **options)
    for i, j in np.ndindex(2, 3):
        alone = grr_loss(r[i, j, keep[j]], "normal", multipliers=m[keep[j]])
        np.testing.assert_allclose(found[i, j], alone, rtol=1e-12)
    gradient = jax.grad(lambda r: grr_loss(r, "normal", **options).sum())(holed)
    assert np.isfinite(gradient).all() and not gradient[:, ~keep].any()


def test_an_unmasked_nan_spoils_its_own_row_alone(path):
    r = jnp.array([[1.0, jnp.nan, 3.0], [1.0, 2.0, 3.0]])
    np.testing.assert_array_equal(np.isnan(grr_loss(r, "sign")), [True, False])
    np.testing.assert_array_equal(np.isnan(grr.intercept(r)), [True, False])
    assert np.isnan(jax.grad(grr_loss)(r[0])).all()


@pytest.mark.parametrize("name", NAMES)
def test_one_residual_has_no_loss(name):
    assert jax.value_and_grad(grr_loss)(jnp.array([3.0]), name) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_low_precision_accumulates_in_float32(path, rng, dtype):
    r = jnp.asarray(rng.normal(size=70_000), dtype)
    exact = standardised(np.arange(70_000)) @ np.sort(np.asarray(r, float)) / 70_000
    value, gradient = jax.value_and_grad(grr_loss)(r)
    assert (value.dtype, gradient.dtype) == (jnp.float32, dtype)
    np.testing.assert_allclose(value, exact, rtol=1e-5)


@pytest.mark.slow
def test_gradient_reaches_the_scores_values(path, rng):
    r, a, m = rng.integers(0, 6, 12).astype(float), rng.normal(size=12), rng.uniform(size=12)
    gradient = jax.grad(lambda s: grr_loss(r, s, multipliers=m))(scores.from_values(a))

    def exact(a):
        return np.mean(m * tied_scores(r, standardised(a)) * r)

    slopes = [(exact(a + step) - exact(a - step)) / 2e-6 for step in 1e-6 * np.eye(12)]
    np.testing.assert_allclose(jax.tree.leaves(gradient)[0], slopes, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residuals": 1.0}, "last axis"),
        ({"residuals": [1j, 2j]}, "real numbers"),
        ({"multipliers": np.ones(4)}, "multipliers has shape"),
        ({"where": np.ones(3)}, "where must be boolean"),
        ({"axis": 1}, "out of bounds"),
        ({"axis": (0, 0)}, "repeated axis"),
        ({"axis": ()}, "non-empty axis"),
        ({"axis": 0.5}, "axis must be an integer"),
        ({"score": "wilcox"}, "Unknown score 'wilcox'"),
        ({"score": np.sin}, "from_function"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        grr_loss(**{"residuals": np.ones(3)} | arguments)


def test_a_column_of_residuals_gets_a_warning():
    with pytest.warns(UserWarning, match="ranked alone"):
        grr_loss(np.ones((5, 1)))


@pytest.mark.parametrize("axis", [0, -2, (0, 2), None])
def test_axis_names_the_entries_that_are_ranked_together(rng, axis):
    r, keep = rng.normal(size=(4, 5, 3)), np.arange(60).reshape(4, 5, 3) % 7 > 0

    def by_formula(values):
        values = np.sort(values[~np.isnan(values)])
        return standardised(np.arange(len(values))) @ values / len(values)

    holed, axes = np.where(keep, r, np.nan), np.atleast_1d(range(3) if axis is None else axis)
    last = np.moveaxis(holed, axes, range(-len(axes), 0))
    expected = np.apply_along_axis(by_formula, -1, last.reshape(*last.shape[: -len(axes)], -1))
    np.testing.assert_allclose(grr_loss(holed, where=keep, axis=axis), expected)
    np.testing.assert_allclose(grr.intercept(r, where=keep, axis=axis), np.nanmedian(holed, axis))


@pytest.mark.slow
def test_weights_and_gradients_follow_the_axis(rng):
    r, w = rng.normal(size=(6, 2)), rng.uniform(size=6)
    found = jax.grad(lambda r: grr_loss(r, weights=w[:, None], axis=0).sum())(r)
    np.testing.assert_allclose(found, jax.grad(lambda r: grr_loss(r.T, weights=w).sum())(r))


@pytest.mark.slow
@pytest.mark.parametrize("function", [grr_loss, grr.intercept])
def test_an_accidental_broadcast_gets_a_warning_and_the_same_result(rng, function):
    r = rng.normal(size=(4, 4))
    with warnings.catch_warnings(action="error"):
        meant = function(r, axis=-1)
        function(r[:, :1], axis=0)
        function(r[:3], where=np.ones((3, 1), bool))
        function(r[0], where=np.ones((3, 4), bool))
    with pytest.warns(UserWarning, match="are square"):
        np.testing.assert_array_equal(function(r), meant)
    with pytest.warns(UserWarning, match=r"enlarges residuals of shape \(4,\) to \(4, 4\)"):
        np.testing.assert_allclose(function(r[0], where=np.ones((4, 1), bool)), meant[0])


@pytest.mark.slow
def test_an_estimated_score_is_held_fixed(rng):
    r = jnp.asarray(rng.standard_cauchy(300))
    found = jax.grad(lambda r: grr_loss(r, scores.estimate(r)))(r)
    np.testing.assert_allclose(found, jax.grad(grr_loss)(r, scores.estimate(r)), atol=1e-12)


def test_intercept_is_a_quantile(rng):
    r = rng.normal(size=(3, 10))
    np.testing.assert_allclose(grr.intercept(r), np.median(r, axis=1))
    for tau in (0.3, 0.87):
        expected = np.quantile(r, tau, axis=1, method="averaged_inverted_cdf")
        np.testing.assert_allclose(grr.intercept(r, scores.quantile(tau)), expected)


def test_schedules_follow_the_paper_and_drive_optax():
    t = np.arange(1, 201)
    np.testing.assert_allclose(grr.schedules.decaying(3.0, 0.6)(t - 1), 3 * t**-0.6)
    np.testing.assert_allclose(grr.schedules.two_stage(1, 50)(t - 1), np.minimum(t, 50) ** (-2 / 3))
    optimizer = optax.sgd(grr.schedules.two_stage(2.0, 1, constant_value=0.5))
    first, state = optimizer.update(jnp.ones(()), optimizer.init(jnp.ones(())))
    assert (first, jax.jit(optimizer.update)(jnp.ones(()), state)[0]) == (-2, -0.5)
