import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import grr_jax as grr


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 5, 60), "g": np.tile(["$", r"$\bad{$", "c"], 20)})
    data["y"] = data.x + rng.logistic(size=60)
    yield grr.regress("y ~ g + x", data, n_draws=200)
    plt.close("all")


def test_coefficients_show_the_intervals(results):
    (ax,) = grr.plots.coefficients(results, level=0.9).axes
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(drawn, results.conf_int(0.1).iloc[1:])
    assert len(grr.plots.coefficients(results.fit).axes[0].get_yticklabels()) == 3


def test_outliers_marks_the_row_that_is_far_out_and_far_from_the_line(rng):
    x, noise = rng.uniform(-1, 1, (2, 60))
    x[0] = 30
    results = grr.regress("y ~ x", {"x": x, "y": x * (x < 30) + noise}, resistant=True)
    assert len(grr.plots.outliers(results).axes[0].collections[1].get_offsets()) == 1


def test_score_is_drawn_beside_wilcoxons():
    own, wilcoxon = grr.plots.score("sign").axes[0].lines[:2]
    np.testing.assert_allclose(own.get_ydata(), np.sign(own.get_xdata() - 0.5))
    np.testing.assert_allclose(wilcoxon.get_ydata(), 12**0.5 * (own.get_xdata() - 0.5), atol=1e-12)


def test_residuals_draws_and_both_stages(results):
    points = grr.plots.residuals(results).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[results.fittedvalues, results.resid_studentized])
    assert [
        sum(bar.get_height() for bar in ax.patches) for ax in grr.plots.bootstrap(results).axes
    ] == [200] * 3
    fit = grr.fit(
        np.arange(60.0), results.resid.to_numpy() + np.arange(60), solver=grr.solvers.paper()
    )
    one, two = grr.plots.convergence(fit).axes[0].lines[:2]
    assert one.get_xdata().max() <= 50 < two.get_xdata().min()


def test_labels_are_never_read_as_mathematics(results):
    for figure in (grr.plots.overview(results), grr.plots.bootstrap(results)):
        figure.savefig(image := io.BytesIO(), format="png", dpi=30)
        assert image.getvalue().startswith(b"\x89PNG")


def test_quantiles_show_the_table_and_the_results_own_estimate(results):
    table, ax = results.quantiles([0.4, 0.6]), grr.plots.quantiles(results, [0.4, 0.6]).axes[2]
    assert ax.lines[0].get_ydata()[0] == results.params.x
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table.estimate.xs("x", level="term"))
