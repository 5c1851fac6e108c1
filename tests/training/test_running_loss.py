"""The running loss, against formulas. Tests share losses and shapes, since each pair compiles."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec
from oracles import check_loss
from scipy import stats

import grr_jax as grr

ADAPTIVE = grr.running_loss()
WILCOXON = grr.running_loss("wilcoxon", memory=64)
STEPS, BATCH = 512, 128
SHAPE = (STEPS, BATCH)


@functools.partial(jax.jit, static_argnums=0)
def after(loss, predictions, targets, state=None):
    """The state after the batches along the first axis."""
    state = loss.init() if state is None else state
    return jax.lax.scan(lambda s, b: (loss(*b, s)[1], None), state, (predictions, targets))[0]


def learned_from(noise, predictions=0.0):
    predictions = np.broadcast_to(predictions, noise.shape)
    return after(ADAPTIVE, predictions, predictions + noise, ADAPTIVE.init())


@functools.partial(jax.jit, static_argnums=0)
def scores_at(loss, state, residuals):
    """The derivative of each row's loss in its residual."""
    return len(residuals) * jax.grad(lambda r: loss(0 * r, r, state)[0])(residuals)


@functools.partial(jax.jit, static_argnums=0)
def losses_at(loss, state, residuals):
    return jax.vmap(lambda r: loss(0 * r, r, state)[0])(residuals)


def two_modes(rng, shape=SHAPE):
    return rng.normal(rng.choice([-1.5, 1.5], shape), 0.2)


@pytest.fixture
def warm(rng):
    return WILCOXON(np.zeros(48), rng.normal(size=48), WILCOXON.init())[1]


@pytest.mark.slow
def test_the_gradient_is_the_score_at_the_rank_among_recent_residuals(rng):
    loss, r = grr.running_loss("normal"), np.linspace(-3, 3, 50)
    _, state = loss(np.zeros(4096), 7 + rng.logistic(size=4096), loss.init())
    expected = stats.norm.ppf(stats.logistic.cdf(r))  # The level of 7 is for the model to learn.
    np.testing.assert_allclose(scores_at(loss, state, r), expected, atol=0.08)


@pytest.mark.parametrize("tau", [0.5, 0.95, 0.999])
def test_a_quantile_score_gives_the_check_loss_from_the_first_row_on(rng, tau):
    loss = grr.running_loss(grr.scores.quantile(tau), memory=64)
    state = loss.init()
    for r in rng.standard_cauchy((70, 1)):
        value, state = loss(np.zeros(1), r, state)
        assert value == pytest.approx(check_loss(r, tau) / np.sqrt(tau * (1 - tau)), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "least"), [(stats.norm(), 0.95), (stats.cauchy(), 0.9), (stats.gumbel_r(), 0.9)]
)
def test_the_learned_score_is_nearly_optimal(rng, law, least):
    state = learned_from(law.rvs(SHAPE, random_state=rng), rng.normal(size=SHAPE))
    assert state.settled
    assert grr.theory.relative_efficiency(ADAPTIVE.score(state), law, "mle") > least


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1000, 50_000])
def test_the_value_is_the_integral_of_the_gradient_and_is_least_at_each_mode(rng, rows):
    noise = rng.normal(np.resize([-1.5, 1.5], rows), 0.2)
    state, r = learned_from(rng.choice(noise, SHAPE)), np.linspace(-4, 4, 20001)
    values = losses_at(ADAPTIVE, state, r)
    slopes = scores_at(ADAPTIVE, state, r)
    np.testing.assert_allclose(values - values[0], np.cumsum(slopes) * (r[1] - r[0]), atol=5e-3)
    assert 0 <= values.min() + 1e-12 < 1e-3
    lowest = [r[side][np.argmin(values[side])] for side in (r < -0.5, r > 0.5)]
    np.testing.assert_allclose(lowest, [-1.5, 1.5], atol=0.1)
    # The wells are about as deep as each other, and 1.5 standard deviations up is higher.
    assert np.interp(lowest, r, values).max() < np.interp([-1.8, 1.8], r, values).min()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_units_scale_the_value_and_leave_the_gradient(rng, unit):
    noise, r = two_modes(rng), np.linspace(-3, 3, 50)
    plain, scaled = learned_from(noise), learned_from(unit * noise)
    np.testing.assert_allclose(scores_at(ADAPTIVE, scaled, unit * r), scores_at(ADAPTIVE, plain, r))
    np.testing.assert_allclose(scaled.intercepts, unit * plain.intercepts)


def test_stage_two_waits_for_the_law_to_settle_and_the_level_to_be_found(rng):
    noise, wilcoxon = two_modes(rng), grr.scores.wilcoxon().values(256)
    for moving in (noise * np.geomspace(100, 1, STEPS)[:, None], noise + 50):
        state = learned_from(moving)
        assert not state.settled
        np.testing.assert_allclose(state.slopes, wilcoxon, atol=1e-12)


def test_two_groups_that_the_model_has_yet_to_tell_apart_are_drawn_across_the_gap(rng):
    groups = rng.choice([-3.0, 3.0], SHAPE)
    # The predictions hardly move, as in a warm-up, so the law seems to have settled.
    state = learned_from(rng.normal(groups, 0.1), predictions=1e-3 * groups)
    assert state.settled
    pulls = scores_at(ADAPTIVE, state, np.linspace(-3, 3, 50))
    assert (pulls[:17] < -0.1).all() and (pulls[-17:] > 0.1).all()


@pytest.mark.slow
def test_a_score_that_does_not_increase_starts_as_wilcoxons(rng):
    loss = grr.running_loss(trimmed := grr.scores.trim("wilcoxon", 0.25), memory=1024)
    np.testing.assert_allclose(loss.init().slopes, grr.scores.wilcoxon().values(256))
    state = after(loss, np.zeros(SHAPE), rng.normal(size=SHAPE))
    np.testing.assert_allclose(state.slopes, trimmed.values(256), atol=1e-9)
    assert loss.score(state) is trimmed


@pytest.mark.parametrize("fault", ["few rows", "counts", "a code", "shape depends on X"])
def test_no_modes_are_learned_that_are_not_the_noises(rng, fault):
    predictions = rng.normal(size=SHAPE)
    if fault == "few rows":  # The same 60 come round again and again.
        predictions, noise = 0.0, rng.choice(two_modes(rng, 60), SHAPE)
    elif fault == "counts":
        predictions, noise = 0.0, rng.poisson(4, SHAPE) - 4.0
    elif fault == "a code":
        noise = np.where(rng.random(SHAPE) < 0.05, 1e30, rng.normal(size=SHAPE))
    else:
        noise = np.sign(predictions) * (rng.exponential(size=SHAPE) - np.log(2))
    state = learned_from(noise, predictions)
    assert state.settled and np.count_nonzero(np.diff(np.sign(state.slopes))) == 1
    assert np.abs(state.slopes).max() < 3**0.5  # It has no spike past Wilcoxon's ends.


@pytest.mark.parametrize("fold", [5, 30])
def test_where_the_size_of_symmetric_noise_varies_the_loss_stays_convex(rng, fold):
    predictions = rng.random(SHAPE)
    state = learned_from(fold**predictions * two_modes(rng), predictions)
    # The cautious score falls in the tails, as the learned one would: the noisy rows lie there.
    assert state.settled and (np.diff(state.slopes) > 0).all()


@pytest.mark.parametrize("grid", ["8 bits", "bfloat16"])
def test_targets_on_a_fine_grid_get_the_score_that_they_would_without_it(rng, grid):
    predictions = rng.uniform(1, 7, SHAPE)
    targets = predictions + two_modes(rng)
    step = np.ptp(targets) / 255
    rounded = step * np.round(targets / step) if grid == "8 bits" else targets.astype(jnp.bfloat16)
    states = [
        after(ADAPTIVE, predictions, y.astype(float), ADAPTIVE.init()) for y in (targets, rounded)
    ]
    assert np.corrcoef(states[0].slopes, states[1].slopes)[0, 1] > 0.98
    assert np.count_nonzero(np.diff(np.sign(states[1].slopes))) >= 3  # It has both modes.


def test_the_centre_is_steady_between_modes_and_resists_outliers(rng):
    def centre(noise):
        state = learned_from(noise)
        first_quartile = state.knots[63]
        return np.quantile(noise[-32:], 0.25) - first_quartile

    assert abs(centre(two_modes(rng))) < 0.03
    raised = rng.normal(size=SHAPE) + 20 * (rng.random(SHAPE) < 0.2)
    assert 0 < centre(raised) < 0.8 * np.median(raised)


@pytest.mark.slow
def test_given_the_state_it_is_a_weighted_mean_over_rows(rng, warm):
    predictions, targets, weights = *rng.normal(size=(2, 48)), rng.exponential(size=48)
    value, gradient = jax.value_and_grad(lambda p: WILCOXON(p, targets, warm, weights=weights)[0])(
        predictions
    )
    shares, r = weights / weights.sum(), targets - predictions
    assert value == pytest.approx(shares @ losses_at(WILCOXON, warm, r))
    np.testing.assert_allclose(gradient, -shares * scores_at(WILCOXON, warm, r))


@pytest.mark.slow
def test_whole_weights_count_as_repeated_rows(rng):
    r, counts = rng.normal(size=12), np.array([2, *np.tile([1, 2, 4], 4)[1:]])
    loss = grr.running_loss("sign", memory=64)
    _, state = loss(0 * r, r, loss.init(), weights=counts)
    levels = np.arange(1, 256) / 256
    expected = np.quantile(np.repeat(r, counts), levels, method="inverted_cdf")
    np.testing.assert_allclose(state.knots, expected - expected[127], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_weights_of_any_size_act_as_their_ratios_do(rng, x64):
    r, ratios = np.float32(rng.normal(size=48)), rng.integers(0, 9, 48) / 8

    @jax.jit
    def run(weights):
        _, state = WILCOXON(0 * r, r, WILCOXON.init(), weights=weights)
        value = jax.value_and_grad(lambda p: WILCOXON(p, r, state, weights=weights)[0])(0 * r)
        return value, WILCOXON.noise(state).mean(), grr.grr_loss(r, weights=weights)

    with jax.enable_x64(x64):
        for size in (2.0**127, 2.0**123, 2.0**-125, 2.0**-140):
            found, expected = run(np.float32(size * ratios)), run(np.float32(ratios))
            chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-7)
        if not x64:
            with pytest.raises(ValueError, match="out of the range"):
                WILCOXON(0 * r, r, WILCOXON.init(), weights=1e-60 * ratios)


@pytest.mark.slow
def test_masked_entries_may_hold_nan_and_change_nothing(rng, warm):
    images, kept = rng.normal(size=(2, 4, 4, 4)), rng.permutation(64).reshape(4, 4, 4) < 48
    predictions, targets = np.where(kept, images, np.nan)
    weights = np.where(kept, 1.0, np.nan)
    run = jax.value_and_grad(
        lambda p, y, w: WILCOXON(p, y, warm, where=kept, weights=w), (0, 1, 2), has_aux=True
    )
    found, gradients = run(predictions, targets, weights)
    chex.assert_trees_all_close(found, WILCOXON(predictions[kept], targets[kept], warm))
    assert all(np.isfinite(g).all() and not g[~kept].any() for g in gradients)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["nan", "infinity", "negative weight", "all masked"])
def test_a_bad_or_empty_batch_leaves_the_state(warm, fault):
    targets = np.array([1.0, {"nan": np.nan, "infinity": np.inf}.get(fault, 2.0)])
    weights = np.array(
        {"negative weight": [2.0, -1.0], "all masked": [0.0, 0]}.get(fault, [1.0, 1])
    )
    (value, state), gradient = _weighted_step(np.zeros(2), targets, warm, weights)
    chex.assert_trees_all_equal(state, warm)
    np.testing.assert_array_equal([value, *gradient], 0 if fault == "all masked" else np.nan)


_weighted_step = jax.jit(
    jax.value_and_grad(lambda p, y, s, w: WILCOXON(p, y, s, weights=w), has_aux=True)
)


@pytest.mark.slow
def test_a_batch_larger_than_the_memory_is_sampled_evenly():
    targets = np.arange(64 * 8.0).reshape(64, 8)
    _, state = WILCOXON(0 * targets, targets, WILCOXON.init())
    rows, columns = np.divmod(np.asarray(state.targets, int), 8)
    assert list(rows) == list(range(64)) and np.ptp(np.bincount(columns, minlength=8)) <= 2


@pytest.mark.slow
def test_each_output_has_a_law_of_its_own(rng):
    targets, kept = rng.normal(size=(48, 2)) * [1, 1000], np.arange(48) < 40
    state = WILCOXON(0 * targets, targets, WILCOXON.init(outputs=2), where=kept)[1]
    value, _ = WILCOXON(0 * targets, targets, state, where=kept)
    alone = [WILCOXON(0 * y, y, WILCOXON.init(), where=kept)[1] for y in targets.T]
    chex.assert_trees_all_close(state, jax.tree.map(lambda *x: np.stack(x), *alone), atol=1e-9)
    values = [WILCOXON(0 * y, y, s, where=kept)[0] for y, s in zip(targets.T, alone, strict=True)]
    assert value == pytest.approx(np.mean(values))
    assert [score.values(5).shape for score in ADAPTIVE.score(ADAPTIVE.init(2))] == [(5,), (5,)]


@pytest.mark.slow
def test_no_gradient_reaches_the_state_or_passes_through_it(rng, warm):
    y = rng.normal(size=48)

    def total(floats, predictions):
        value, state = WILCOXON(predictions, y, warm._replace(**floats))
        return value, sum(jnp.sum(getattr(state, name)) for name in floats)

    floats = {name: x for name, x in warm._asdict().items() if x.dtype == float}
    (of_value, _), of_state = jax.jit(jax.jacrev(total, (0, 1)))(floats, 0 * y)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves((of_value, of_state)))


@pytest.mark.slow
@pytest.mark.parametrize("size", [48, 300], ids=["within the memory", "past it"])
@pytest.mark.parametrize("how", ["shard_map", "vmap"])
def test_shards_match_one_device(rng, warm, how, size):
    x, y, kept = *rng.normal(size=(2, size)), rng.random(size) < np.linspace(0.2, 1, size)
    kept[: size // 3] = False  # One shard has no rows.

    def step(loss, slope, state, x, y, kept):
        run = jax.value_and_grad(lambda b: loss(b * x, y, state, where=kept), has_aux=True)
        return run(slope)

    def shard(*arguments):
        result, gradient = step(grr.running_loss("wilcoxon", memory=64, axis_name="b"), *arguments)
        return result, jax.lax.pmean(gradient, "b")

    if how == "vmap":
        mapped = jax.vmap(shard, (None, None, 0, 0, 0), axis_name="b")
        found = jax.jit(mapped)(0.5, warm, *(v.reshape(3, -1) for v in (x, y, kept)))
        found = jax.tree.map(lambda leaf: leaf[2], found)
    else:
        mesh, specs = (
            jax.make_mesh((3,), ("b",), (AxisType.Auto,)),
            (Spec(),) * 2 + (Spec("b"),) * 3,
        )
        mapped = jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=Spec())
        found = jax.jit(mapped)(0.5, jax.device_get(warm), x, y, kept)
    expected = jax.jit(functools.partial(step, WILCOXON))(0.5, warm, x, y, kept)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize("parameters", ["replicated", "gathered outside", "gathered inside"])
def test_each_documented_reduction_gives_one_devices_gradient(rng, warm, parameters, check_vma):
    X, y, params = rng.normal(size=(48, 3)), rng.normal(size=48), rng.normal(size=(3, 2))
    sharded = grr.running_loss("wilcoxon", memory=64, axis_name="b")

    def value(loss, params, state, X, y):
        m, log_s = (X @ params).T
        return loss(m, y, state, scale=jnp.exp(log_s))

    def gathered(part):
        return jax.lax.all_gather(part, "b", tiled=True)

    def shard(params, *data):
        def gradient_at(params, prepared=lambda params: params):
            return jax.grad(lambda p: value(sharded, prepared(p), *data), has_aux=True)(params)

        if parameters == "replicated":
            gradient, state = gradient_at(params)
            return jax.lax.pmean(gradient, "b"), state
        if parameters == "gathered inside":
            gradient, state = gradient_at(params, gathered)
        else:
            gradient, state = gradient_at(gathered(params))
            gradient = jax.lax.psum_scatter(gradient, "b", tiled=True)
        return gradient if check_vma else gradient / jax.lax.axis_size("b"), state

    own = Spec() if parameters == "replicated" else Spec("b")
    mapped = jax.shard_map(
        shard,
        mesh=jax.make_mesh((3,), ("b",), (AxisType.Auto,)),
        in_specs=(own, Spec(), Spec("b"), Spec("b")),
        out_specs=(own, Spec()),
        check_vma=check_vma,
    )
    found = jax.jit(mapped)(params, jax.device_get(warm), X, y)
    expected = jax.grad(functools.partial(value, WILCOXON), has_aux=True)(params, warm, X, y)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-12)


@pytest.mark.slow
def test_the_learner_traces_inside_shard_map_with_one_state_or_one_a_shard():
    mesh, rows = jax.make_mesh((3,), ("b",)), jnp.ones(12)
    rows = jax.device_put(rows, NamedSharding(mesh, Spec("b")))
    shared = grr.running_loss(axis_name="b")
    one = jax.shard_map(lambda y: shared(y, y, shared.init()), mesh=mesh, out_specs=Spec())
    each = jax.shard_map(
        lambda y: ADAPTIVE(y, y, ADAPTIVE.init(4))[1], mesh=mesh, out_specs=Spec("b")
    )
    assert jax.eval_shape(one, rows)[1].knots.shape == (255,)
    assert jax.eval_shape(each, rows).knots.shape == (12, 255)


@pytest.mark.slow
def test_sharded_rows_need_no_axis_name_under_jit(rng, warm):
    y = rng.normal(size=48)
    sharded = jax.device_put(y, NamedSharding(jax.make_mesh((3,), ("b",)), Spec("b")))
    found = jax.jit(WILCOXON)(0 * sharded, sharded, jax.device_get(warm))
    chex.assert_trees_all_close(jax.device_get(found), WILCOXON(0 * y, y, warm), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
def test_the_state_keeps_its_types(dtype, x64):
    with jax.enable_x64(x64):
        y, state = jnp.ones(5, dtype), WILCOXON.init()
        run = jax.value_and_grad(lambda p: WILCOXON(p, y, state, weights=2.0), has_aux=True)
        (value, new), gradient = jax.eval_shape(run, y)
        assert (value.dtype, gradient.dtype) == (jnp.float32, dtype)
        assert [(x.shape, x.dtype, x.weak_type) for x in new] == [
            (x.shape, x.dtype, False) for x in state
        ]


@pytest.mark.slow
def test_a_whole_run_in_bfloat16_traces_once_and_finds_the_level(rng):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 4000))

    @functools.partial(jax.jit, donate_argnums=2)
    @chex.assert_max_traces(1)
    def step(params, optimizer_state, state, x, y):
        def value(params):
            return ADAPTIVE((params[0] + params[1] * x).astype(jnp.bfloat16), y, state)

        (value, state), gradient = jax.value_and_grad(value, has_aux=True)(params)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state)
        return optax.apply_updates(params, updates), optimizer_state, state, value

    x = rng.normal(size=(4000, 8))  # Eight times the memory.
    with jax.enable_x64(False):
        params, values, state = jnp.zeros(2), [], ADAPTIVE.init()
        optimizer_state = optimizer.init(params)
        for batch in zip(x, (5 + 2 * x + two_modes(rng, x.shape)).astype(np.float32), strict=True):
            params, optimizer_state, state, value = step(params, optimizer_state, state, *batch)
            values.append(float(value))
    np.testing.assert_allclose(params, [5, 2], atol=0.05)
    assert state.settled and np.mean(values[-100:]) < np.mean(values[:100]) / 2


@pytest.mark.slow
def test_it_lowers_for_cuda_with_no_callback():
    y = jnp.ones((8, 2), jnp.float32)
    run = jax.value_and_grad(lambda p: ADAPTIVE(p, y, ADAPTIVE.init(2), weights=y), has_aux=True)
    text = jax.jit(run).trace(y).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.case" in text and "custom_call" not in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"predictions": np.ones((4, 1))}, r"predictions have shape \(4, 1\)"),
        ({"where": np.ones((4, 1), bool)}, "where has shape"),
        ({"where": np.ones(4)}, "must be boolean"),
        ({"weights": np.ones(3)}, "weights has shape"),
        ({"weights": [1, 1, -1, 1]}, "row 2 is negative"),
        ({"state": lambda: WILCOXON.init(3)}, "3 outputs"),
        ({"state": ADAPTIVE.init}, "memory of 64"),
        ({"state": lambda: WILCOXON.init()._asdict()}, "template"),
        ({"state": lambda: optax.tree.cast(WILCOXON.init(), jnp.bfloat16)}, "mixed-precision"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"predictions": np.ones(4), "targets": np.ones(4), "state": WILCOXON.init} | change
    with pytest.raises((ValueError, TypeError), match=message):
        WILCOXON(**arguments | {"state": arguments["state"]()})


def test_bad_settings():
    with pytest.raises(ValueError, match="'adaptive'"):
        grr.running_loss("adaptiv")
    with pytest.raises(ValueError, match="memory must be at least"):
        grr.running_loss(memory=0)


def _through_orbax(state, template, folder):
    import orbax.checkpoint

    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state", template)


def _through_flax(state, template, folder):
    from flax import serialization

    return serialization.from_bytes(template, serialization.to_bytes(state))


def _through_equinox(state, template, folder):
    import equinox

    equinox.tree_serialise_leaves(folder / "state.eqx", state)
    return equinox.tree_deserialise_leaves(folder / "state.eqx", template)


@pytest.mark.slow
@pytest.mark.parametrize("through", [_through_orbax, _through_flax, _through_equinox])
def test_a_resumed_run_equals_an_unbroken_one(rng, tmp_path, through):
    saved, later = learned_from(two_modes(rng)), two_modes(rng)
    restored = through(saved, ADAPTIVE.init(), tmp_path)
    np.testing.assert_array_equal(
        ADAPTIVE.score(restored).values(9), ADAPTIVE.score(saved).values(9)
    )
    runs = [
        after(ADAPTIVE, 0 * later, later, jax.tree.map(jnp.asarray, s)) for s in (restored, saved)
    ]
    chex.assert_trees_all_equal(*runs)


@pytest.mark.slow
def test_a_sharded_run_resumes_from_a_template_with_its_sharding(rng, tmp_path):
    mesh = jax.make_mesh((3,), ("b",), (AxisType.Auto,))
    y = jax.device_put(rng.normal(size=48), NamedSharding(mesh, Spec("b")))
    template = jax.device_put(WILCOXON.init(), NamedSharding(mesh, Spec()))
    step = jax.jit(lambda y, state: WILCOXON(0 * y, y, state)[1])
    saved = step(y, template)
    restored = _through_orbax(saved, template, tmp_path)
    assert all(len(leaf.devices()) == 3 for leaf in restored)
    chex.assert_trees_all_equal(step(y, restored), step(y, saved))


def test_the_states_format_is_kept():
    names = "predictions targets weights position steps knots slopes intercepts log_scale settled"
    shapes = [(4096,)] * 3 + [(), (), (255,), (256,), (256,), (), ()]
    found = [(name, x.shape) for name, x in ADAPTIVE.init()._asdict().items()]
    assert found == list(zip(names.split(), shapes, strict=True))
