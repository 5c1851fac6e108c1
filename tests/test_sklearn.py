import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import BETA, sample
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import grr_jax as grr
from grr_jax.sklearn import GRRegressor

OPTIONS = [
    {},
    {"ridge": 0.01},
    {"resistant": True},
    {"rank_score": "sign"},
    {"rank_score": "adaptive"},
    *({"penalty": penalty} for penalty in (0.01, "auto", "cv")),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_passes_scikit_learns_checks(options):
    reason = "The penalty is chosen for sampling weights, which are not repeated rows."
    checks = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    expected = dict.fromkeys(checks, reason) if options.get("penalty") in ("auto", "cv") else {}
    outcomes = check_estimator(GRRegressor(**options), expected_failed_checks=expected)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.slow
def test_grid_search_over_scores_and_pickling(rng):
    X, y = sample(rng, rng.standard_cauchy(300) / 10)
    grid = [
        {"rank_score": ["adaptive", grr.scores.quantile(0.5)]},
        {"penalty": ["auto", 0.01]},
    ]
    search = GridSearchCV(
        GRRegressor(), grid, scoring="neg_median_absolute_error", cv=8, error_score="raise"
    )
    best = pickle.loads(pickle.dumps(search.fit(X, y).best_estimator_))
    assert np.all(search.cv_results_["mean_test_score"] > -0.15)
    np.testing.assert_allclose(best.coef_, BETA, atol=0.05)


def test_cross_validation_compiles_once(rng, compilations):
    X, y = sample(rng)
    np.testing.assert_allclose(GRRegressor().fit(X, y).coef_, grr.fit(X, y).coef, atol=1e-4)
    compilations.clear()
    cross_val_score(GRRegressor(), X, y, cv=11)
    assert compilations == []


def test_a_full_set_of_dummies_in_a_pipeline(rng):
    X = np.column_stack([rng.integers(0, 3, 300), rng.normal(size=300)])
    y = np.take([5, -1, 2], X[:, 0].astype(int)) + X[:, 1]
    encoder = make_column_transformer((OneHotEncoder(), [0]), remainder="passthrough")
    with pytest.warns(UserWarning, match=r"Columns \[2\] are constant or collinear"):
        pipeline = make_pipeline(encoder, GRRegressor()).fit(X, y)
    np.testing.assert_allclose(pipeline.predict(X), y, atol=1e-9)


@pytest.mark.slow
def test_sample_weights_are_repeated_rows(rng):
    (X, y), w = sample(rng), rng.integers(0, 4, 300)
    repeated = GRRegressor().fit(np.repeat(X, w, axis=0), np.repeat(y, w))
    weighted = GRRegressor().fit(X, y, sample_weight=w)
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-5)
    with pytest.raises(ValueError, match="is negative"):
        GRRegressor().fit(X, y, sample_weight=w - 1)


def test_dates_are_refused_in_fit_and_in_predict():
    days, y = np.datetime64("2024-01-01") + np.arange(20), np.arange(20.0) ** 1.5
    fitted = GRRegressor().fit(y[:, None], y)
    for X in (
        days[:, None],
        [[day] for day in days],
        (days - days[0])[:, None],
        pd.DataFrame({"t": days}),
        pd.DataFrame({"t": pd.to_datetime(days, utc=True)}),
        pl.DataFrame({"t": days}),
    ):
        for call in (fitted.predict, lambda X: GRRegressor().fit(X, y)):
            with pytest.raises(ValueError, match="dates or times"):
                call(X)
    with pytest.raises(ValueError, match="dates or times in y"):
        GRRegressor().fit(y[:, None], days)


def test_a_failed_fit_leaves_it_unfitted(rng):
    X, y = sample(rng)
    for model in (GRRegressor(), GRRegressor().fit(X, y)):
        with pytest.raises(ValueError, match="Unknown score"):
            model.set_params(rank_score="typo").fit(X, y)
        with pytest.raises(NotFittedError):
            model.predict(X)


@pytest.mark.filterwarnings("ignore:Columns")
def test_sparse_dummies_within_the_limits(rng):
    labels = rng.integers(0, 8, (300, 1))
    pipeline = make_pipeline(OneHotEncoder(), GRRegressor()).fit(labels, labels[:, 0] ** 2)
    np.testing.assert_allclose(pipeline.predict(labels), labels[:, 0] ** 2, atol=1e-8)
    with pytest.raises(ValueError, match="past the limit"):
        pipeline.fit(np.arange(200_000)[:, None], np.arange(200_000.0))


@pytest.mark.parametrize("table", [pa.table, pa.record_batch, pl.DataFrame, pd.DataFrame])
def test_any_librarys_table_serves_as_its_array_does(rng, table):
    X, y = sample(rng)
    columns = dict(zip(["a", "column_names", "schema"], X.T, strict=True))
    expected, given = grr.fit(X, y).predict(X), table(columns)
    np.testing.assert_allclose(GRRegressor().fit(given, y).predict(given), expected)
    np.testing.assert_allclose(grr.fit(given, y).predict(given), expected)
    np.testing.assert_allclose(
        grr.regress("y ~ .", table(columns | {"y": y})).predict(given), expected
    )
    with pytest.raises(ValueError, match="dates or times in column 'a'"):
        GRRegressor().fit(table(columns | {"a": np.arange(len(y)).astype("datetime64[ms]")}), y)
