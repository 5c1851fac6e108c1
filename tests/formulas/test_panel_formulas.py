"""Formulas as the authors of an event study write them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import grr_jax as grr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def panel(rng):
    firm, year = np.divmod(np.arange(240), 6)
    frame = pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=240)})
    frame["treated"], frame["post"], frame["industry"] = firm % 2, year > 2, firm // 10
    frame["did"], frame["lagged"] = frame.treated * frame.post, frame.x.groupby(firm).shift()
    return frame.assign(y=frame.did + frame.lagged.fillna(0) + rng.normal(size=240) + firm / 9)


@pytest.mark.slow
def test_margins_that_the_effects_span_are_dropped_with_a_note(panel):
    results = grr.regress("y ~ treated * post + x | firm + year", panel)
    by_hand = grr.regress("y ~ x + did | firm + year", panel)
    assert results.params.index.tolist() == ["Intercept", "x", "treated:post"]
    assert "already hold 'treated', 'post'" in results.summary()
    for found in (results, pickle.loads(pickle.dumps(results))):
        np.testing.assert_allclose(found.to_frame(), by_hand.to_frame())
        np.testing.assert_allclose(found.predict(panel[::7]), by_hand.predict(panel[::7]))
    for typ in (2, 3):
        np.testing.assert_allclose(results.anova(typ).F, by_hand.anova().F, rtol=1e-6)
    for test in ("wald_test", "score_test"):
        found = getattr(results, test)("y ~ treated + post + x")
        assert found == pytest.approx(getattr(by_hand, test)("did"), rel=1e-4)
    with pytest.raises(ValueError, match="absorbed effects hold part"):
        results.pairwise("post")


@pytest.mark.slow
def test_a_margin_that_varies_stays_and_any_other_spanned_column_is_an_error(panel):
    assert grr.regress("y ~ x * post | year", panel, groups="firm").df_model == 2
    with pytest.raises(ValueError, match="'treated' does not vary"):
        grr.regress("y ~ treated + x * post | firm + year", panel)


def test_an_event_study_has_a_coefficient_for_each_year_but_the_reference(panel):
    results = grr.regress("y ~ C(year, Treatment(2)) * treated | firm + year", panel)
    years = [0, 1, 3, 4, 5]
    columns = {f"d{k}": (panel.year == k) * panel.treated for k in years}
    by_hand = grr.regress(f"y ~ {' + '.join(columns)} | firm + year", panel.assign(**columns))
    names = [f"C(year, Treatment(2))[T.{k}]:treated" for k in years]
    assert results.params.index[1:].tolist() == names
    np.testing.assert_allclose(results.to_frame(), by_hand.to_frame())
    after = results.contrast(f"({' + '.join(names[2:])}) / 3")
    np.testing.assert_allclose(after, by_hand.contrast("(d3 + d4 + d5) / 3"))
    assert results.anova().F.iloc[0] == pytest.approx(by_hand.wald_test().statistic)


def test_a_caret_and_index_levels_after_the_bar(panel):
    expected = grr.regress("y ~ x | firm + industry:year", panel)
    indexed = panel.set_index(["firm", "year"])
    for data in (panel, indexed):
        results = grr.regress("y ~ x | firm + industry^year", data)
        np.testing.assert_array_equal(results.to_frame(), expected.to_frame())
        np.testing.assert_allclose(results.predict(data.head()), expected.predict(panel.head()))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | firm[year]", "Varying slopes"),
        ("y ~ x | year + firm[[x]]", "Varying slopes"),
        ("y ~ x | firm | did ~ treated", "instruments are not supported"),
        ("y ~ 1 | did ~ treated", "instruments are not supported"),
        ("y ~ x + [did ~ treated]", "instruments are not supported"),
    ],
)
def test_what_is_not_supported_is_named(panel, formula, message):
    with pytest.raises(ValueError, match=message):
        grr.regress(formula, panel)


@pytest.mark.parametrize("by_year", [False, True])
@pytest.mark.parametrize(("after", "options"), [("| firm + year", {}), ("", {"groups": "firm"})])
def test_a_lag_across_units_warns_and_gives_a_spelling_that_is_right(
    panel, by_year, after, options
):
    panel = panel.sort_values("year", kind="stable") if by_year else panel
    with pytest.warns(RuntimeWarning, match="from one unit into another") as caught:
        grr.regress(f"y ~ lag(x) {after}", panel, **options)
    spelling = re.search(r"write (I\(.*\))\.", str(caught[0].message))[1]
    found = grr.regress(f"y ~ {spelling} {after}", panel, **options)
    expected = grr.regress(f"y ~ lagged {after}", panel, **options)
    np.testing.assert_array_equal(found.to_frame(), expected.to_frame())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "crosses"),
    [
        ("I(x.diff())", True),
        ("I(x.rolling(2).mean())", True),
        ("np.cumsum(did)", True),
        ("I(x.rank())", False),
        ("center(x)", False),
        ("I(x.groupby(firm).cumsum())", False),
    ],
)
def test_only_a_term_that_moves_along_the_rows_crosses_units(panel, term, crosses, recwarn):
    results = grr.regress(f"y ~ {term} | year", panel, groups="firm")
    assert any("from one unit" in warning for warning in results.warnings) == crosses
