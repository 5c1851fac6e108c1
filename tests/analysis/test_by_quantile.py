import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr

TAUS = [0.25, 0.5, 0.75]


def widening(rng, n=600, spread=1.0):
    x, z = rng.uniform(0, 2, (2, n))
    return pd.DataFrame({"x": x, "z": z, "y": z + (0.3 + spread * x) * rng.normal(size=n)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"cov_type": "robust"}, {"groups": np.arange(600) // 10}, {"n_draws": 99, "seed": 3}],
)
def test_the_table_is_each_quantiles_own_result(rng, options):
    table = grr.regress("y ~ x + z", data := widening(rng), **options).quantiles(TAUS[::-1], 0.1)
    for tau in TAUS:
        own = grr.regress("y ~ x + z", data, grr.scores.quantile(tau), **options)
        expected = np.column_stack([own.params, own.bse, own.conf_int(0.1), own.pvalues])
        np.testing.assert_allclose(table.loc[tau], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "robust"}, {"lags": 1, "time": "year"}, {"n_draws": 99}]
)
def test_with_absorbed_effects_it_has_the_slopes_of_fit_quantiles_and_each_kind_of_error(
    rng, options
):
    data = widening(rng).assign(unit=np.arange(600) % 15, year=np.arange(600) // 15)
    data["y"] += data.unit
    table = grr.regress("y ~ x + z | unit", data, **options).quantiles(TAUS)
    together = grr.fit_quantiles(data[["x", "z"]], data.y, TAUS, absorb=data.unit)
    for tau, coef in zip(TAUS, together.coef, strict=True):
        own = grr.regress("y ~ x + z | unit", data, grr.scores.quantile(tau), **options)
        np.testing.assert_allclose(table.loc[tau].std_error, own.bse)
        assert np.all(np.abs(table.loc[tau].estimate[1:] - coef) < 0.02 * own.bse[1:])


@pytest.mark.parametrize("kind", ["classical", "robust", "cluster"])
@pytest.mark.study
def test_equal_slopes_are_seldom_rejected(rng, kind):
    groups, p = np.arange(400) // 8, []
    options = {"groups": groups} if kind == "cluster" else {"cov_type": kind}
    for _ in range(100):
        data = widening(rng, 400, 0)
        if kind == "cluster":
            data[["x", "y"]] += rng.normal(size=(50, 2))[groups]
        with warnings.catch_warnings(action="ignore"):
            p.append(grr.regress("y ~ x + z", data, **options).equal_slopes_test(TAUS).pvalue)
    assert stats.kstest(p, "uniform").pvalue > 0.001


@pytest.mark.parametrize("kind", ["classical", "robust", "cluster"])
def test_unequal_slopes_are_rejected(rng, kind):
    options = {"groups": np.arange(400) // 8} if kind == "cluster" else {"cov_type": kind}
    with warnings.catch_warnings(action="ignore"):
        assert (
            grr.regress("y ~ x + z", widening(rng, 400), **options).equal_slopes_test(TAUS).pvalue
            < 0.01
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("groups", [None, "g"])
def test_the_band_follows_the_spread_whatever_the_row_order(rng, groups):
    data, new = widening(rng, 1000).assign(g=np.arange(1000) // 10), widening(rng, 5000)
    band = grr.regress("y ~ x + z", data, groups=groups).predict_interval(new, 0.1)
    inside = (band.lower <= new.y) & (new.y <= band.upper)
    np.testing.assert_allclose(
        inside.groupby(pd.qcut(new.x, 3), observed=True).mean(), 0.9, atol=0.05
    )
    shuffled = grr.regress("y ~ x + z", data[::-1], groups=groups)
    np.testing.assert_allclose(shuffled.predict_interval(new, 0.1), band, atol=1e-4)


def test_with_few_rows_beyond_the_band_stays_even_and_warns(rng):
    with pytest.warns(RuntimeWarning, match="spread depends on X"):
        band = grr.regress("y ~ x + z", widening(rng)).predict_interval(alpha=0.01)
    assert np.ptp(band.upper - band.lower) < 0.1
