"""A formula gives the fit, and the predictions, that its precomputed columns give."""

import datetime
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats  # noqa: F401  (formulas name it)

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("ignore:.*(high-leverage|noise depends on X|are tied)")
N = 120


@pytest.fixture(params=["numbered", "shuffled", "repeated labels"])
def data(request, rng):
    frame = pd.DataFrame({"x": rng.uniform(0, 10, N), "z": rng.normal(size=N)})
    frame["g"], frame["n"] = rng.choice(list("abc"), N), rng.integers(1, 6, N)
    frame["flag"] = pd.Series(rng.random(N) < 0.5, dtype=object)
    frame["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(N) * 3, "D")
    frame["y"] = 2 * frame.x + frame.z + rng.logistic(size=N)
    for name in ("x", "z", "g", "flag", "t", "y"):
        frame[name] = frame[name].mask(rng.random(N) < 0.08)
    labels = {"numbered": range(N), "shuffled": rng.permutation(N)}
    return frame.set_axis(labels.get(request.param, np.arange(N) // 2))


@pytest.fixture
def plain(rng):
    frame = pd.DataFrame({"x": rng.uniform(0, 10, N), "z": rng.normal(size=N)})
    return frame.assign(g=np.tile(list("abc"), N // 3), y=frame.x + rng.logistic(size=N))


def known(values, *sources):
    """As numbers, and missing wherever a source is."""
    return values.astype(float).mask(np.any([source.isna() for source in sources], axis=0))


CASES = {
    "lag(x)": lambda d: d.x.shift(),
    "lag(g)": lambda d: d.g.shift(),
    "x.diff(2)": lambda d: d.x.diff(2),
    "I(x.rolling(3).mean())": lambda d: d.x.rolling(3).mean(),
    "I(x.groupby(n).shift())": lambda d: d.x.groupby(d.n).shift(),
    "x.cumsum()": lambda d: d.x.cumsum(),
    "x.fillna(0)": lambda d: d.x.fillna(0),
    "x.fillna(x.median())": lambda d: d.x.fillna(d.x.median()),
    "x.ffill()": lambda d: d.x.ffill(),
    "g.fillna('none')": lambda d: d.g.fillna("none"),
    "np.nan_to_num(x)": lambda d: d.x.fillna(0),
    "x.isna()": lambda d: d.x.isna(),
    "np.where(z.isna(), 0, z > 0)": lambda d: d.z > 0,
    "pd.cut(x, [0, 2, 4, 6])": lambda d: pd.cut(d.x, [0, 2, 4, 6]),
    "pd.cut(x, [-9, -1, 4, 99])": lambda d: pd.cut(d.x, [-1, 4, 99]),
    "C(x // 4)": lambda d: (d.x // 4).astype("category"),
    "I(g.map({'a': 1, 'b': 2, 'c': 4}))": lambda d: d.g.map({"a": 1, "b": 2, "c": 4}),
    "g.map({'a': 'u', 'b': 'v'})": lambda d: d.g.map({"a": "u", "b": "v"}),
    "I(g > 'a')": lambda d: known(d.g.fillna("a") > "a", d.g),
    "I(z > 0)": lambda d: known(d.z > 0, d.z),
    "I((z > 0) * 1 - (z < 1) * 1)": lambda d: known((d.z > 0) * 1 - (d.z < 1) * 1, d.z),
    "lag(z > 0)": lambda d: known(d.z > 0, d.z).shift(),
    "np.where(z > 0, 'up', 'down')": lambda d: known(d.z > 0, d.z).map({0: "down", 1: "up"}),
    "g.isin(['a'])": lambda d: known(d.g == "a", d.g),
    "np.digitize(x, [3, 6])": lambda d: known((d.x >= 3) * 1 + (d.x >= 6), d.x),
    "x.astype(int)": lambda d: np.floor(d.x),
    "I(lag(x).astype(int))": lambda d: np.floor(d.x.shift()),
    "g.map(lambda s: s.upper())": lambda d: d.g,
    "I(g.cat.codes)": lambda d: d.g.map({"a": 0, "b": 1, "c": 2}),
    "flag": lambda d: d.flag.astype(float),
    "np.where(flag, x, 0)": lambda d: known(d.x.where(d.flag.eq(True), 0), d.flag),
    "I(n & 1)": lambda d: d.n % 2,
    "I(x - np.median(x))": lambda d: d.x - d.x.median(),
    "I(x > x.quantile([0.3, 0.6]).iloc[1])": lambda d: known(d.x > d.x.quantile(0.6), d.x),
    "center(x)": lambda d: d.x - d.x.mean(),
    "scale(np.log(x - 2))": lambda d: ((v := np.log(d.x.where(d.x > 2) - 2)) - v.mean()) / v.std(),
    "I((t - t.min()).dt.days)": lambda d: (d.t - d.t.min()).dt.days,
    "I(t.dt.is_leap_year * n + n)": lambda d: known(2 * d.n, d.t),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*works each row out")
@pytest.mark.parametrize("term", CASES)
def test_a_term_is_its_precomputed_column(data, term):
    found = grr.regress(f"y ~ {term}", data)
    expected = grr.regress("y ~ v", ready := data.assign(v=CASES[term](data).array))
    assert found.n_dropped == expected.n_dropped
    pd.testing.assert_series_equal(found.resid, expected.resid, atol=1e-5)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-5)
    stored = pickle.loads(pickle.dumps(found))
    pd.testing.assert_series_equal(stored.predict(data), expected.predict(ready), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.std(x))",
        "I(x > x.median()) + g",
        "x.fillna(x.mean())",
        "I(x - g.map(x.groupby(g).mean()))",
        "I((t - t.min()).dt.days)",
        "poly(x, 2) + scale(z)",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "C(n) + I(g.cat.codes)",
    ],
)
@pytest.mark.filterwarnings("error:.*works each row out")
def test_new_rows_use_what_the_fit_learned(data, term):
    results = grr.regress(f"y ~ {term}", data)
    whole = results.predict(data)
    np.testing.assert_allclose(whole[data.y.notna().to_numpy()].dropna(), results.fittedvalues)
    for rows in ([5, 3, 40], np.flatnonzero(whole.isna())[:1], [7]):
        np.testing.assert_allclose(results.predict(data.iloc[rows]), whole.iloc[rows])


@pytest.mark.parametrize(
    "term", ["stats.zscore(x)", "x.rank()", "I(x.groupby(g).transform('mean'))"]
)
def test_what_cannot_be_remembered_warns(plain, term):
    results = grr.regress(f"y ~ {term}", plain)
    with pytest.warns(RuntimeWarning, match=r"works each row out.*center\("):
        results.predict(plain.head())


def test_a_lag_sees_rows_whose_response_is_missing(plain):
    plain["y"] = (3 * plain.x.shift()).mask(plain.index % 2 == 0)
    with pytest.warns(RuntimeWarning, match="perfect"):
        assert grr.regress("y ~ lag(x)", plain).params["lag(x)"] == pytest.approx(3)


def test_a_callers_data_is_aligned_and_loses_the_same_rows(plain):
    plain.loc[[3, 50], "y"] = np.nan
    s, M = plain.sample(frac=1, random_state=0), plain[["x", "z"]].to_numpy()
    z, longer, d = s.z, pd.concat([s.z, pd.Series({999: 1.0})]), {"z": M[:, 1]}  # noqa: F841
    bare = plain.drop(columns="z")
    expected = grr.regress("y ~ x + z", plain).fittedvalues
    for terms in (
        "x + I(x + s.z)",
        "x + scale(s.z)",
        "x + I(x + np.where(s.z > -99, s.z, 0))",
        "x + z",
        "x + longer",
        "x + scale(longer)",
        "x + I(d['z'])",
        "M",
        "I(M[:, 0]) + I(M @ [1, 1])",
    ):
        results = grr.regress(f"y ~ {terms}", bare)
        pd.testing.assert_series_equal(results.fittedvalues, expected, atol=1e-5)
        pd.testing.assert_series_equal(results.predict(bare).drop([3, 50]), expected, atol=1e-5)
    results = grr.regress("y ~ M", bare)
    np.testing.assert_allclose(results.predict({"M": M[:3]}), expected[:3], atol=1e-5)
    with pytest.raises(ValueError, match="no column 'M'"):
        results.predict(bare.head())
    with pytest.raises(ValueError, match=r"indexes of the data and of.*differ"):
        grr.regress("y ~ z", bare.set_axis([f"r{i}" for i in range(N)]))
    with pytest.raises(ValueError, match="a value for each of the 120 rows"):
        grr.regress("y ~ np.diff(x)", bare)


def test_categories_work_as_text_does(plain):
    for term in ("I(g.map({'a': 1, 'b': 2, 'c': 4}))", "I(g > 'a')", "I(g + 'x')"):
        expected = grr.regress(f"y ~ {term}", plain).params
        for other in (plain.astype({"g": "category"}), pl.from_pandas(plain)):
            pd.testing.assert_series_equal(grr.regress(f"y ~ {term}", other).params, expected)


def test_anova_treats_a_computed_flag_as_a_column_of_them(plain):
    expected = grr.regress("y ~ up * x", plain.assign(up=plain.z > 0)).anova().F.to_numpy()
    for flag in ("I(z > 0)", "I(z <= 0)", "z.gt(0)", "C(z > 0)"):
        found = grr.regress(f"y ~ {flag} * x", plain).anova()
        np.testing.assert_allclose(found.F, expected, rtol=1e-4)


def test_names_that_differ_only_in_symbols_keep_their_own_state(plain):
    odd = plain.rename(columns={"x": "cost ($)", "z": "cost (%)"})
    for formula in (
        "scale(`cost ($)`) + scale(`cost (%)`)",
        "scale(Q('cost ($)')) + scale(Q('cost (%)'))",
    ):
        results = grr.regress(f"y ~ {formula}", odd)
        np.testing.assert_allclose(
            results.params, grr.regress("y ~ scale(x) + scale(z)", plain).params
        )
        np.testing.assert_allclose(results.predict(odd.head()), results.fittedvalues.head())


@pytest.mark.parametrize(
    "spline", ["bs(x, df=4", "bs(x, df=2, degree=0", "cr(x, 3, constraints='center'"]
)
def test_a_spline_out_of_range_is_missing(plain, spline):
    results = grr.regress(f"y ~ {spline}, extrapolation='na')", plain)
    assert list(results.predict({"x": [-1, 5, 11, np.nan]}).isna()) == [True, False, True, True]
    bounded = grr.regress(f"y ~ {spline}, extrapolation='na', upper_bound=8)", plain)
    assert bounded.n_dropped == (plain.x > 8).sum()


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [("x + x**2", "x**2"), ("(x)^3", "x**3"), ("z + x*x", "x**2"), ("exp(z)**2", "exp(z)**2")],
)
def test_a_power_that_does_nothing_warns(plain, terms, remedy):
    with pytest.warns(RuntimeWarning, match="crosses terms"):
        assert f"I({remedy})" in grr.regress(f"y ~ {terms}", plain).warnings[0]
    for fine in ("(x + z)**2", "I(x**2) + x:z", ".**2"):
        assert "crosses" not in " ".join(grr.regress(f"y ~ {fine}", plain).warnings)


def test_every_kind_of_date_is_refused_with_a_remedy_that_works(plain):
    days = pd.Series(pd.date_range("2020-01-01", periods=N))
    expected = grr.regress("y ~ t", plain.assign(t=np.arange(N))).fittedvalues
    seconds = pd.to_timedelta(np.arange(N), "min")
    for t in (
        days,
        days.dt.date,
        days.dt.to_period("D"),
        days.dt.tz_localize("UTC").astype(object),
        days.astype("date32[pyarrow]"),
        seconds,
        [datetime.time(i // 60, i % 60) for i in range(N)],
    ):
        with pytest.raises(ValueError, match=r"holds dates or times.*trend") as caught:
            grr.regress("y ~ t", frame := plain.assign(t=t))
        remedy = str(caught.value).partition("write ")[2].partition(". For")[0]
        predicted = grr.regress(f"y ~ {remedy}", frame).predict(frame.tail())
        np.testing.assert_allclose(predicted, expected.tail(), atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("cr(x, df=3)", "constraints='center'"),
        ("cc(x, df=4)", "constraints='center'"),
        ("t.dt.dayofyear", r"I\(t.dt.dayofyear\)"),
        ("g * I((g == 'a') & (z > 0))", "combination of levels"),
        ("scale(np.log(x * (x > 1)))", "is infinite in row"),
    ],
)
def test_errors_name_the_remedy(plain, terms, remedy):
    with pytest.raises(ValueError, match=remedy):
        grr.regress(f"y ~ {terms}", plain.assign(t=pd.date_range("2020-01-01", periods=N)))


def test_results_pickle_with_what_the_formula_names_and_nothing_else(plain):
    def shifted(values):
        return values + math.pi

    df = (unpicklable for unpicklable in "df")  # noqa: F841  (it is a keyword of the formula)
    results = grr.regress("y ~ bs(shifted(x), df=4) + stats.norm.cdf(z / math.e)", plain)
    stored = pickle.loads(pickle.dumps(results))
    np.testing.assert_allclose(stored.predict(plain), results.fittedvalues)


@pytest.mark.parametrize(
    ("hypothesis", "R", "q"),
    [
        ("z = -1", [[0, 1, 0, 0, 0]], [-1]),
        ("z == 1e-3", [[0, 1, 0, 0, 0]], [1e-3]),
        ("-z = +.5, I(x**2) / 2 - -1 = 0", [[0, -1, 0, 0, 0], [0, 0, 0, 0, 0.5]], [0.5, -1]),
        ("g[T.b] = `g[T.c]` = 2.E1", [[0, 0, 1, -1, 0], [0, 0, 0, 1, 0]], [0, 20]),
        (["2 * (z - Intercept) = -3"], [[-2, 2, 0, 0, 0]], [-3]),
        ({"z + g[T.b]": -1e-9}, [[0, 1, 1, 0, 0]], [-1e-9]),
        ("z - g[T.b]", [[0, 1, -1, 0, 0]], [0]),
    ],
)
def test_hypotheses_as_people_write_them(plain, hypothesis, R, q):
    results = grr.regress("y ~ z + g + I(x**2)", plain)
    gap = R @ results.params.to_numpy() - q
    F = gap @ np.linalg.solve(R @ results.cov_params().to_numpy() @ np.transpose(R), gap) / len(R)
    assert results.wald_test(hypothesis).statistic == pytest.approx(F)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("zz = 1", "Did you mean 'z'"),
        ("z > 1", "only equalities"),
        ("z * x = 1", "must be linear"),
        ("z = (", "write it as"),
        ("z = 1 / 0", "NaN or infinity"),
        ([[1, 2]], "a column for each of the 3"),
    ],
)
def test_bad_hypotheses(plain, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        grr.regress("y ~ x + z", plain).wald_test(hypothesis)
