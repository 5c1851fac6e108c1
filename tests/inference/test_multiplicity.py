import numpy as np
import pytest
from scipy.stats import studentized_range

from grr_jax._tables.analysis.comparing.multiplicity import adjusted_pvalues, critical_value


@pytest.mark.parametrize("df", [1, 3, 40, 50_000])
@pytest.mark.parametrize("levels", [3, 10, 60])
def test_tukey_agrees_with_scipy_beside_a_huge_difference(levels, df):
    t = np.resize([0.3, 1.0, 2.5, 3.4, 6, 900], levels * (levels - 1) // 2)
    found = adjusted_pvalues(t, levels, df, "tukey")[:6]
    np.testing.assert_allclose(found, studentized_range.sf(2**0.5 * t[:6], levels, df), atol=1e-9)
    edge = 2**0.5 * critical_value(0.05, levels, df, "tukey")
    assert studentized_range.sf(edge, levels, df) == pytest.approx(0.05, abs=1e-4)
