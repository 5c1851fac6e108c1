"""`Results.win_probability`, against SciPy and against sums over all the pairs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def data(rng):
    x, arm = rng.normal(size=80), rng.choice(list("abc"), 80)
    y = np.round(2 * x + (arm == "b") + rng.normal(size=80))
    return pd.DataFrame({"y": y, "x": x, "arm": arm, "treated": (arm == "b") * 1})


def wins(first, second):
    return (np.sign(np.subtract.outer(first.to_numpy(), second.to_numpy())) + 1) / 2


def test_alone_it_is_mann_and_whitneys_with_brunner_and_munzels_error(data):
    results = grr.regress("y ~ arm", data, cov_type="classical")
    table, reference = results.win_probability("arm"), data.y[data.arm == "a"]
    assert list(table) == list(results.to_frame())
    for level in "bc":
        own, found = data.y[data.arm == level], table.loc[f"arm[T.{level}]"]
        assert found.estimate == pytest.approx(wins(own, reference).mean())
        assert found.pvalue == pytest.approx(stats.brunnermunzel(own, reference).pvalue)
        margin = found.std_error * stats.t.isf(0.025, found.df)
        assert found.upper == pytest.approx(found.estimate + margin)


def test_a_covariate_takes_out_what_its_imbalance_explains(data):
    first, second = data[data.treated == 1], data[data.treated == 0]
    pairs = wins(first.y, second.y)
    cov = np.cov(pairs.mean(axis=1), first.x) / len(first)
    cov += np.cov(pairs.mean(axis=0), -second.x) / len(second)
    expected = pairs.mean() - cov[0, 1] / cov[1, 1] * (first.x.mean() - second.x.mean())
    for own in (data, data.assign(y=np.exp(data.y / 9), x=5 - 1e6 * data.x).iloc[::-1]):
        found = grr.regress("y ~ treated + x", own, cov_type="classical").win_probability("treated")
        assert found.estimate.item() == pytest.approx(expected)
        variance = cov[0, 0] - cov[0, 1] ** 2 / cov[1, 1]
        assert found.std_error.item() == pytest.approx(variance**0.5, rel=0.05)


def test_levels_that_do_not_overlap_still_have_an_interval(data):
    apart = data.assign(y=data.x + 100 * data.treated)
    found = grr.regress("y ~ treated", apart).win_probability("treated").iloc[0]
    assert 0.5 < found.lower < found.estimate == pytest.approx(1) and 0 < found.pvalue < 0.001


@pytest.mark.slow
def test_whole_weights_count_as_copies_and_copies_in_a_group_count_once(data):
    counts = 1 + np.arange(80) % 3

    def found(rows, **options):
        copies = data.assign(row=range(80)).iloc[np.arange(80).repeat(rows)]
        return grr.regress("y ~ treated", copies, **options).win_probability("treated").iloc[0]

    weighted, grouped = found(1, weights=counts), found(counts, groups="row")
    assert weighted.estimate == pytest.approx(grouped.estimate)
    assert weighted.std_error == pytest.approx(grouped.std_error, rel=0.05)


@pytest.mark.parametrize(
    ("formula", "term", "message"),
    [
        ("y ~ x", "x", "needs a column of 0 and 1"),
        ("y ~ C(arm, contr.sum)", "arm", "coded against a reference"),
        ("y ~ treated * x", "treated", "in an interaction"),
        ("y ~ treated", "treatd", "no term 'treatd'"),
        ("y ~ I(x == x.max())", "x", "two rows"),
        ("y ~ arm + I((treated + (y > 0) * (k > 0)) * 1.0)", "arm", "tell the two apart"),
    ],
)
def test_refusals(data, formula, term, message):
    with warnings.catch_warnings(action="ignore"):
        results = grr.regress(formula, data.assign(k=(data.arm == "c") * 1), cov_type="classical")
    with pytest.raises(ValueError, match=message):
        results.win_probability(term)


@pytest.mark.slow
def test_censoring_and_absorbed_effects_are_refused(data):
    censored = grr.regress("y ~ treated", data, censored_above=data.y > 2)
    absorbed = grr.regress("y ~ treated | block", data.assign(block=np.arange(80) // 4))
    for results, message in ((censored, "censoring hides"), (absorbed, "cannot absorb")):
        with pytest.raises(ValueError, match=message):
            results.win_probability("treated")
