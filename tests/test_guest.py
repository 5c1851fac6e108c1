"""The library inside someone else's program: their settings, their threads and their JAX."""

import json
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import KEY, ROOT, python, sample, standardised
from scipy import stats

import grr_jax as grr
from grr_jax import scores
from grr_jax._calls.waiting import watched_by
from grr_jax._support import randomness
from grr_jax.sklearn import GRRegressor


def _eager_calls(X, rows, start, y, w, kept, groups):
    fit = grr.fit(X, y, "sign", where=kept, weights=w, init=start)
    yield grr.grr_loss(y), grr.grr_loss(rows, "sign", weights=w, where=kept), grr.intercept(y)
    yield fit.predict(X), fit.conf_int(), fit.df_resid, fit.cov, fit.intercept_std_error
    yield grr.robust_cov(fit, X, y, groups=groups), len(fit.message)
    draws = grr.bootstrap(KEY, fit, X, y, n_draws=20)
    yield draws.conf_int(), draws.intercept_conf_int(), draws.std_error, draws.n_unsettled
    yield grr.fit_adaptive(KEY, X, y).std_error, grr.fit_resistant(KEY, X, y).weights
    yield grr.fit_sparse(KEY, X, y).coef
    shaped = scores.monotone(scores.winsorize(scores.from_cqr([0.2, 0.6], [1.0, 2.0]), 0.1))
    for score in (shaped, scores.estimate(y), scores.from_values(w), scores.from_function(jnp.exp)):
        yield score(0.3), scores.to_cqr(score, 5), grr.grr_loss(y, scores.two_stage(score, 3, 2))
    yield grr.theory.c_H("sign", stats.norm()), grr.theory.is_convex("sign")
    yield grr.schedules.two_stage(0.1, 3)(groups), grr.schedules.decaying(0.1)(2)
    data = {"y": np.asarray(y), "x": np.asarray(X)[:, 0]}
    results = grr.regress("y ~ x", data, n_draws=20)
    yield len(results.summary()), results.anova().F.sum(), results.influence.to_numpy()
    yield GRRegressor().fit(np.asarray(X), data["y"]).coef_


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_eager_calls_on_device_arrays_run_under_the_transfer_guard(rng):
    X, y = sample(rng)
    rest = jax.device_put((X, X.T, X[0], y, 1 + X[:, 0] ** 2, y < 5, np.arange(len(y)) % 30))
    expected = list(_eager_calls(*rest))
    with jax.transfer_guard("disallow"):
        found = list(_eager_calls(*rest))
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jnp.sin(np.ones(2))  # The caller's own guard still stands.
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


POWER = 1.0


def powered(u):
    return u**POWER


@pytest.mark.slow
def test_a_score_is_its_function_as_it_was_when_it_was_made(rng, monkeypatch):
    def expected(power, n):
        return standardised((np.arange(1, n + 1) / (n + 1)) ** power)

    r, loss = rng.normal(size=7), jax.jit(grr.grr_loss)
    first, same = scores.from_function(powered), scores.from_function(powered)
    assert jax.tree.structure(first) == jax.tree.structure(same)  # So nothing compiles again.
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).values(7), expected(1, 7))
    for power in (1.0, 3.0, 3.000001):
        monkeypatch.setitem(globals(), "POWER", power)
        score = scores.from_function(powered)
        np.testing.assert_allclose(score.values(7), expected(power, 7), rtol=1e-12)
        for run in (loss, grr.grr_loss):
            assert run(r, score) == pytest.approx(np.sort(r) @ expected(power, 7) / 7, rel=1e-12)
    np.testing.assert_allclose(first.values(8), expected(1, 8))  # At a size not yet traced.


def test_a_score_sees_an_array_that_was_changed_in_place():
    weights = np.array([1.0, 0.0])
    phi = lambda u: jnp.stack([u, u**4], axis=-1) @ weights  # noqa: E731
    scores.from_function(phi).values(5)
    weights[:] = 0, 1
    found = scores.from_function(phi).values(5)
    np.testing.assert_allclose(found, standardised(np.arange(1, 6) ** 4))


@pytest.mark.slow
def test_a_score_may_close_over_traced_values(rng):
    r = rng.normal(size=9)

    def loss(power):
        return grr.grr_loss(r, scores.from_function(lambda u: u**power))

    with jax.checking_leaks():
        slope, each = jax.grad(loss)(2.0), jax.vmap(loss)(jnp.array([1, 2]))
    assert slope == pytest.approx(float(loss(2 + 1e-6) - loss(2 - 1e-6)) / 2e-6, rel=1e-5)
    np.testing.assert_allclose(each, [loss(1), loss(2)])


def test_no_call_touches_the_warning_filters_and_each_warns_once_at_its_caller(rng, monkeypatch):
    X, y = sample(rng, n=60)
    data = {"y": y, "x": X[:, 0], "g": np.tile(list("abc"), 20)}
    calls = [
        lambda: grr.regress("y ~ x + C(g)", data, "adaptive"),
        lambda: GRRegressor("adaptive").fit(X, y),
        lambda: grr.fit_adaptive(KEY, X, y),
    ]
    entered = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        enter, filters = warnings.catch_warnings.__enter__, list(warnings.filters)

        def noting(self):
            entered.append(sys._getframe(1).f_globals["__name__"])
            return enter(self)

        monkeypatch.setattr(warnings.catch_warnings, "__enter__", noting)
        for call in calls:
            call()
        assert not [name for name in entered if name.startswith("grr_jax")]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: calls[0](), range(12)))
        assert warnings.filters == filters
    ours = [w for w in caught if "too few rows to learn" in str(w.message)]
    assert len(ours) == 15 and {w.filename for w in ours} == {__file__}


def test_the_draws_are_jaxs_own_by_default():
    np.testing.assert_array_equal(randomness.words(KEY, 9), jax.random.bits(KEY, (9,), "uint32"))
    expected = jax.random.uniform(KEY, (5, 3), "float32")
    np.testing.assert_array_equal(randomness.uniform(KEY, (5, 3)), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "partitionable"), [("rbg", True), ("threefry2x32", False)])
def test_padding_changes_no_draw_with_any_generator(rng, kind, partitionable):
    X, y = sample(rng)
    key, fit = jax.random.key(3, impl=kind), grr.fit(X, y)

    def drawn(key):
        return grr.bootstrap(key, fit, X, y, n_draws=20).draws, grr.fit_sparse(key, X, y).penalty

    with jax.threefry_partitionable(partitionable):
        for padded, plain in zip(drawn(key), jax.jit(drawn)(key), strict=True):
            np.testing.assert_allclose(padded, plain, atol=1e-6)
        assert not np.allclose(drawn(jax.random.key(4, impl=kind))[0], drawn(key)[0])


LACKING = """
import importlib, json, sys, jax, jax.experimental, numpy as np
for module, _, name in (path.rpartition(".") for path in sys.argv[1:]):
    sys.modules[f"{module}.{name}"] = None
    module = importlib.import_module(module)
    vars(module).pop(name, None), vars(module).pop("__getattr__", None)
import grr_jax as grr
r = np.array([4.0, 0.0, 1.0, 3.0])
score = grr.scores.from_function(lambda u: jax.numpy.sign(u - 0.5))
with grr.ranking.use("portable"):
    loss = float(grr.grr_loss(r, score))
print(json.dumps([grr.ranking.backend(), loss, jax.grad(grr.grr_loss)(r, "sign").tolist()]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "backend"),
    [
        ("jax.experimental.serialize_executable jax.custom_derivatives.zero_from_primal", "native"),
        ("jax.extend.core.Primitive jax.core.Tracer jax.core.eval_jaxpr", "portable"),
        ("jax.make_user_context jax.custom_derivatives.SymbolicZero", "portable"),
    ],
)
def test_a_jax_without_an_unstable_name_is_only_slower(native, names, backend):
    found = json.loads(python("-W", "error", "-c", LACKING, *names.split()).stdout)
    assert found == [backend, 1.5, [0.25, -0.25, -0.25, 0.25]]


def test_unstable_names_stay_in_the_files_that_are_listed():
    marks = ("jax.experimental", "jax.extend", "jax.interpreters", "jax.core", "jax._src")
    marks += ("jaxlib._", "jax.custom_derivatives", "jax.config.values", "make_user_context")
    sources = {path: path.read_text() for path in (ROOT / "grr_jax").rglob("*.py")}
    users = {path.name for path, text in sources.items() if any(mark in text for mark in marks)}
    page = (ROOT / "docs/contributing.md").read_text()
    assert users == {"unstable.py", "_primitive.py"} and all(name in page for name in users)


@pytest.mark.slow
def test_an_interrupted_fit_leaves_another_threads_alone(native, rng):
    X, y = sample(rng)
    solver = grr.solvers.paper(20_000, 20_000)
    expected, running = grr.fit(X, y, solver=solver).coef, threading.Event()

    def other():
        with watched_by(lambda passes: passes and running.set()):
            return grr.fit(X, y, solver=solver).coef

    def interrupt(passes):
        if passes:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(other)
        assert running.wait(60)
        with pytest.raises(KeyboardInterrupt), watched_by(interrupt):
            grr.fit(X, y, solver=solver)
        np.testing.assert_array_equal(future.result(), expected)
