import numpy as np
import pandas as pd
import pytest

from grr_jax._calls.labels import as_times

MONTHS = pd.date_range("2014-06-01", periods=30, freq="MS")
DAYS = pd.date_range("2014-12-20", periods=50)
HOURS = pd.date_range("2015-10-24 20:00", periods=20, freq="30min", tz="Europe/Paris")
WRITTEN = [
    *(MONTHS.strftime(f) for f in ("%Y-%b", "%b %Y", "%B %y", "%m%Y", "%Y%m", "%d%m%Y", "%YM%m")),
    *(DAYS.strftime(f) for f in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d")),
    HOURS.astype(str),
    pd.period_range("2014Q2", periods=9, freq="Q").astype(str),
    [f"{t.year}/{t.month}" for t in MONTHS],
    [f"{year}-{year % 100 + 1:02}" for year in range(2008, 2016)],
    [str(period) for period in range(1, 13)],
]


@pytest.mark.parametrize("texts", WRITTEN, ids=lambda texts: texts[0])
def test_text_is_put_in_the_order_of_time(rng, texts):
    order = rng.permutation(len(texts))
    found = as_times([*np.array(texts, object)[order], None])
    np.testing.assert_array_equal(found, [*order, np.nan])


@pytest.mark.parametrize(
    "texts",
    [
        ["01/02/2015", "02/01/2015", "03/01/2015"],
        ["01022015", "02012015"],
        ["2015-spring", "2015-autumn"],
        ["2015-01-01 11:00 PM", "2015-01-01 12:00 PM"],
        ["wave 1", "wave 2"],
        ["2015", 2016],
    ],
    ids=str,
)
def test_text_with_no_reading_or_several_orders_is_refused(texts):
    with pytest.raises(ValueError, match="order is unclear"):
        as_times(texts)
