"""The running loss with a scale, and the law that it learns, against formulas."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import grr_jax as grr

WILCOXON = grr.running_loss("wilcoxon")
ROWS = 4096
NORMAL = stats.norm.ppf((np.arange(ROWS) + 0.5) / ROWS)


def filled(residuals, **options):
    return WILCOXON(0 * residuals, residuals, WILCOXON.init(), **options)[1]


@pytest.fixture(scope="module")
def normal():
    return filled(2 * NORMAL, scale=2.0)


def test_the_noise_is_the_law_of_the_residuals_over_their_scale(normal):
    noise, taus = WILCOXON.noise(normal), np.array([[0.01, 0.3], [0.5, 0.95]])
    np.testing.assert_allclose(noise.quantile(taus), stats.norm.ppf(taus), atol=0.01)
    np.testing.assert_allclose(noise.quantile([0, 1]), NORMAL[[0, -1]])
    assert noise.mean() == pytest.approx(0, abs=1e-12)
    assert stats.kstest(noise.sample(jax.random.key(0), 2000), "norm").pvalue > 0.001


@pytest.mark.slow
def test_the_noise_takes_weights_masks_and_outputs_and_works_under_jit(rng):
    r, counts = rng.lognormal(size=(50, 2)) * [1, 100], rng.integers(0, 4, 50)
    kept = np.ones((50, 2), bool)
    kept[:20, 1] = False
    state = WILCOXON(0 * r, np.where(kept, r, np.nan), WILCOXON.init(2), where=kept, weights=counts)
    taus = np.array([0.101, 0.503, 0.907])

    @jax.jit
    def read(state, taus):
        noise = WILCOXON.noise(state)
        return noise.quantile(taus), noise.mean(), noise.sample(jax.random.key(0), (40, 50))

    quantiles, means, draws = read(state[1], taus)
    assert draws.shape == (40, 50, 2) and abs(stats.spearmanr(draws.reshape(-1, 2))[0]) < 0.1
    for j in range(2):
        rows = np.repeat(r[:, j], counts * kept[:, j])
        np.testing.assert_allclose(quantiles[:, j], np.quantile(rows, taus, method="inverted_cdf"))
        assert means[j] == pytest.approx(rows.mean()) and np.isin(draws[..., j], rows).all()
    assert all(np.isnan(part).all() for part in read(WILCOXON.init(2), taus))
    assert np.isnan(read(state[1], np.array([-0.1, 1.1, np.nan]))[0]).all()


@pytest.mark.slow
def test_a_jitted_function_may_close_over_the_state_and_other_arrays(normal):
    taus, ones = jnp.array([0.1, 0.9]), jnp.ones(3)

    def served(m):
        value, _ = WILCOXON(m, ones, normal, scale=ones, weights=ones)
        return value, WILCOXON.noise(normal).quantile(taus)

    chex.assert_trees_all_close(jax.jit(served)(0 * ones), served(0 * ones))


def test_the_noise_refuses_an_empty_state_and_a_percentage(normal):
    with pytest.raises(ValueError, match="seen no row"):
        WILCOXON.noise(WILCOXON.init())
    with pytest.raises(ValueError, match="from 0 to 1"):
        WILCOXON.noise(normal).quantile(95)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 2.0**40])
def test_the_value_is_the_normals_crps_and_the_gradients_have_no_units(unit):
    loss, z = grr.running_loss("sign"), np.linspace(-3.05, 3, 20)
    _, state = loss(0 * NORMAL, NORMAL, loss.init(), scale=1.0)
    s = unit * np.geomspace(0.1, 10, 20)
    of_row = jax.value_and_grad(lambda m, s, y: loss(m, y, state, scale=s)[0], (0, 1))
    values, (in_m, in_s) = jax.vmap(of_row)(0 * z, s, s * z)
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(values / s, crps, atol=0.01)
    np.testing.assert_allclose(in_m, -np.sign(z))
    student = jax.grad(lambda s, r: -jax.scipy.stats.t.logpdf(r, 3, scale=s))
    np.testing.assert_allclose(in_s, s * jax.vmap(student)(s, s * z))


@pytest.mark.slow
def test_the_value_is_least_for_the_true_location_and_scale(normal):
    def value(shift, scale):
        return WILCOXON(shift + 0 * NORMAL, 3 * NORMAL, normal, scale=scale)[0]

    assert value(0, 3.0) < min(value(0, 2.0), value(0, 4.5), value(0.5, 3.0), value(-0.5, 3.0))


@pytest.mark.slow
def test_with_masks_weights_and_outputs_it_is_a_weighted_mean_over_rows(rng):
    m, y = rng.normal(size=(2, 30, 2))
    s, w, kept = rng.lognormal(size=(30, 2)), rng.exponential(size=(30, 2)), y < 1
    states = [filled(NORMAL), filled(NORMAL**3)]
    state = jax.tree.map(lambda *leaves: jnp.stack(leaves), *states)

    def value(m, s):
        return WILCOXON(m, y, state, scale=s, where=kept, weights=w)[0]

    found = jax.value_and_grad(value, (0, 1))(np.where(kept, m, np.nan), np.where(kept, s, -1.0))
    of_row = jax.value_and_grad(lambda m, s, y, own: WILCOXON(m, y, own, scale=s)[0], (0, 1))
    by_output = jax.vmap(jax.vmap(of_row), (0, 0, 0, None))(m, s, y, state)
    values, gradients = jax.tree.map(lambda v: v * w * kept / np.sum(w * kept), by_output)
    chex.assert_trees_all_close(found, (values.sum(), gradients), atol=1e-12)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_a_bad_scale_is_refused(normal, bad):
    with pytest.raises(ValueError, match=r"positive and finite in float64, but at \[1\]"):
        WILCOXON(np.zeros(2), np.ones(2), normal, scale=[1, bad])
    with pytest.raises(ValueError, match="scale has shape"):
        WILCOXON(np.zeros(2), np.ones(2), normal, scale=np.ones((2, 1)))


@pytest.mark.slow
def test_under_jit_a_bad_scale_gives_nan_and_leaves_the_state(normal):
    def value(m, s):
        return WILCOXON(m, np.ones(2), normal, scale=s)

    step = jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))
    for bad in (0.0, -1.0, np.inf, np.nan):
        (found, state), gradients = step(np.zeros(2), np.array([1, bad]))
        assert np.isnan(found) and np.isnan(np.array(gradients)).all()
        chex.assert_trees_all_equal(state, normal)


@functools.partial(jax.jit, static_argnums=(0, 1))
def trained(loss, dtype, state, x, y):
    """The line m = a + b x and the log of its scale, c + d x; and the last state."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, len(x)))

    def step(carry, batch):
        params, optimizer_state, state = carry

        def value(params):
            m, log_s = (params[:, :1] + params[:, 1:] * batch[0]).astype(dtype)
            return loss(m, batch[1], state, scale=jnp.exp(log_s))

        gradient, state = jax.grad(value, has_aux=True)(params)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state)
        return (optax.apply_updates(params, updates), optimizer_state, state), None

    start = jnp.zeros((2, 2))
    params, _, state = jax.lax.scan(step, (start, optimizer.init(start), state), (x, y))[0]
    return params, state


@pytest.mark.slow
@pytest.mark.parametrize(("score", "dtype"), [("adaptive", "float32"), ("wilcoxon", "bfloat16")])
def test_intervals_cover_where_the_noise_is_small_and_where_it_is_large(rng, score, dtype):
    loss, x = grr.running_loss(score), rng.uniform(-1, 1, (2000, 128))
    y = 1 + 2 * x + np.exp(1.7 * x) * (rng.lognormal(size=x.shape) - 1)
    with jax.enable_x64(False):
        # Training goes on from a state that had no scale, as a released checkpoint has none.
        state = loss(0 * y[0], y[0], loss.init())[1]
        ((a, b), (c, d)), state = trained(loss, dtype, state, x, y)
        noise = loss.noise(state)
        (low, high), mean = np.asarray(noise.quantile([0.05, 0.95])), float(noise.mean())
    z = np.asarray((y - a - b * x) / np.exp(c + d * x))
    for part in (x < -0.5, x > 0.5):
        assert np.mean((low < z[part]) & (z[part] < high)) == pytest.approx(0.9, abs=0.03)
    assert d == pytest.approx(1.7, abs=0.1)
    # At x = 0 the median is 1, and the mean sqrt(e).
    assert a == pytest.approx(1, abs=0.15)
    assert a + np.exp(c) * mean == pytest.approx(np.exp(0.5), abs=0.15)
