import numpy as np
import pandas as pd
import pytest
from oracles import ROOT
from scipy import stats

from grr_jax._tables.command.main import main
from grr_jax._tables.studies import networks
from grr_jax._tables.studies.accuracy import _asymptotic_deviation
from grr_jax._tables.studies.run import load
from grr_jax._tables.studies.simulation import mean_error_at_unit_variance

SMALL = 'repetitions = 24\nsizes = [[300, 5]]\nnoises = ["cauchy"]\n'


@pytest.fixture
def study(tmp_path):
    def study(text, *arguments):
        (config := tmp_path / "s.toml").write_text(text)
        if main(["study", str(config), *map(str, arguments), "--out", str(tmp_path)]) != 0:
            return None
        assert (tmp_path / "s.png").stat().st_size > 5000
        return pd.read_csv(tmp_path / "s.csv")

    return study


@pytest.mark.slow
def test_shipped_configs_load(tmp_path):
    (tmp_path / "table.csv").touch()
    assert min(load(path).cases(tmp_path) for path in (ROOT / "configs").glob("*.toml")) > 0


@pytest.mark.slow
def test_table_1_figures_match_the_reference(shared):
    study = load(ROOT / "configs/table1.toml")
    for row in pd.read_csv(shared / "table1.csv").itertuples():
        assert study._printed(row.noise, row.method, row.n, row.p) == row.paper_mean
        if pd.notna(row.asymptotic_mean):
            limit = _asymptotic_deviation(row.method, row.noise) * mean_error_at_unit_variance(
                row.n, row.p
            )
            assert limit == pytest.approx(row.asymptotic_mean, rel=0.01)


@pytest.mark.slow
def test_accuracy(study, capsys):
    table = study(f'kind = "accuracy"\nmethods = ["WRR", "ORR(orc)", "Oracle MLE"]\n{SMALL}')
    assert (table.mean_error / table.asymptotic_mean).between(0.7, 1.4).all()
    assert "72/72" in capsys.readouterr().err


@pytest.mark.slow
def test_coverage(study):
    (row,) = study(f'kind = "coverage"\nscores = ["wilcoxon"]\ndraws = 100\n{SMALL}').itertuples()
    assert min(row.asymptotic_coverage, row.bootstrap_coverage) > 0.8 and row.drop_size < 0.25


@pytest.mark.slow
def test_populations(study, tmp_path, rng, capsys):
    (folder := tmp_path / "tables").mkdir()
    x, noise = rng.exponential(size=5000), rng.logistic(size=5000)
    for name, y in {"even": 2 * x + noise, "fanning": 2 * x + x * noise}.items():
        pd.DataFrame({"y": y, "x": x}).to_csv(folder / f"{name}.csv", index=False)
    text = 'kind = "populations"\nrepetitions = 100\ndraws = 100\nsample_rows = '
    even, fanning = study(text + "300", folder).itertuples()
    assert even.spread == pytest.approx((3 / 300) ** 0.5, rel=0.25)  # tau^2 is 3 for this noise.
    assert even.warned < 0.1 and fanning.warned > 0.8 and fanning.classical_coverage < 0.8
    assert min(fanning.robust_coverage, fanning.bootstrap_coverage) > 0.85
    assert study(text + "3000", folder) is None and "too few for samples" in capsys.readouterr().err


@pytest.mark.slow
def test_correlated(study):
    text = 'kind = "correlated"\nrepetitions = 60\ndraws = 100\nscores = ["wilcoxon"]\n'
    table = study(text + "groups = [[30, 10]]\nseries = [[300, 6]]")
    assert (
        table.robust_coverage > table.classical_coverage
    ).all() and table.robust_coverage.min() > 0.87


@pytest.mark.slow
def test_selection(study):
    assert study(f'kind = "selection"\n{SMALL}', "--repetitions", 2).found_all[0] == 1


@pytest.mark.slow
def test_seoul(study, shared, monkeypatch):
    monkeypatch.setattr("grr_jax._tables.studies.seoul._METHODS", {"WRR": "wilcoxon"})
    text = 'kind = "seoul"\nrepetitions = 2\ndraws = 200\npath_draws = 3'
    table = study(text, shared / "SeoulBikeData.csv")
    assert (
        table.width.iloc[-1] > table.width.iloc[0] > 0 and table.rms_error.between(0.6, 0.9).all()
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'kind = "selection"\nsead = 1\n{SMALL}', "unknown key 'sead'. Did you mean 'seed'"),
        (f'kind = "accuracy"\nmethods = ["WWR"]\n{SMALL}', "'methods' has the unknown value 'WWR'"),
        (f'kind = "accuracy"\n{SMALL}', "lacks the key 'methods'"),
        ('kind = "seoul"\nrepetitions = "ten"', "'repetitions' must be int"),
        ('kind = "seoul"\nrepetitions = 10', "takes a data file"),
        ('knid = "seoul"', "'knid'"),
        ("kind = ", "not TOML"),
    ],
)
def test_bad_configs(study, capsys, text, message):
    assert study(text) is None and message in capsys.readouterr().err


@pytest.mark.slow
def test_leverage(study):
    text = 'kind = "leverage"\nrepetitions = 20\nsizes = [[200, 2]]\nnoises = ["normal"]\n'
    clean, spoiled = study(text + "percents = [0, 20]").itertuples()
    assert clean.plain_over_good_rows == 1 and spoiled.plain_over_good_rows > 5
    assert max(clean.over_good_rows, spoiled.over_good_rows) < 1.1


@pytest.mark.slow
def test_optimizers(study):
    table = study('kind = "optimizers"\nrepetitions = 2\nonly = ["polyak_sgd", "contrib.dpsgd"]')
    assert list(table.outcome == "refused") == [False, True]
    assert -1e-9 < table.excess_loss[0] < 0.1


@pytest.mark.slow
def test_panels_and_placebo_laws(study, tmp_path, rng):
    table = study(
        'kind = "panels"\nrepetitions = 8\nscores = ["wilcoxon"]\nunits = [30]\nlengths = [4]'
    )
    assert 0.5 < table.std_error[0] / table.spread[0] < 2 and table.converged[0] == 1
    (folder := tmp_path / "panels").mkdir()
    rows = pd.MultiIndex.from_product([range(20), range(6)], names=["unit", "time"])
    pd.DataFrame({"y": rng.normal(size=120)}, rows).to_csv(folder / "a.csv")
    table = study('kind = "placebo"\nrepetitions = 3\ntreated = [1, 0]', folder)
    assert list(table.no_error) == list(table.warned) == [1, 0] and table.df[1] == pytest.approx(18)


@pytest.mark.slow
def test_defaults(study, tmp_path, rng):
    (folder := tmp_path / "tables").mkdir()
    x = rng.uniform(0.1, 2, 3000)
    pd.DataFrame({"y": x * rng.normal(size=3000), "x": x}).to_csv(folder / "a.csv", index=False)
    (row,) = study('kind = "defaults"\nrepetitions = 5\npredictions = true', folder).itertuples()
    assert row.band_worst_fifth > 0.8 > row.even_worst_fifth and row.band_score < 1


@pytest.mark.slow
def test_experiment(study, tmp_path, rng):
    (folder := tmp_path / "tables").mkdir()
    table = {"y": rng.lognormal(size=3000), "x": rng.normal(size=3000)}
    pd.DataFrame(table).to_csv(folder / "a.csv", index=False)
    wilcoxon, learned = study('kind = "experiment"\nrepetitions = 40', folder).itertuples()
    assert learned.over_least_squares < wilcoxon.over_least_squares < 0.7


@pytest.mark.slow
def test_ties_and_censoring(study, tmp_path, rng):
    (folder := tmp_path / "tables").mkdir()
    table = {"y": rng.normal(size=3000), "x": rng.normal(size=3000)}
    pd.DataFrame(table).to_csv(folder / "a.csv", index=False)
    tied = study('kind = "ties"\nrepetitions = 3\nsample_rows = 200', folder)
    assert tied.coverage.mean() > 0.85 and tied.placebo.mean() < 0.15 and tied.width.max() < 2
    assert tied.query("design == 'alone' and table != 'a'").eval("power == mann_whitney").all()
    censored = study('kind = "censored"\nrepetitions = 40\ncut = [0.5]', folder)
    unequal, sound = censored.query("covariates").bias
    assert unequal < -0.1 and abs(sound) < 4 * 0.12 / np.sqrt(40)  # Its standard error is 0.12.


@pytest.mark.slow
def test_training(study, tmp_path, rng, monkeypatch):
    settings = "repetitions = 2\nsteps = 1000\n"
    (row,) = study(f'kind = "training"\nnoises = ["cauchy"]\n{settings}').itertuples()
    assert max(row.running, row.barron, row.absolute) < row.squared / 2

    # Compiling the running loss again would show nothing more.
    monkeypatch.setitem(networks.LOSSES, "running", networks.LOSSES["absolute"])
    (folder := tmp_path / "tables").mkdir()
    x = rng.normal(size=2000)
    pd.DataFrame({"y": x + rng.normal(size=2000), "x": x}).to_csv(folder / "a.csv", index=False)
    clean, _, raised = study(f'kind = "training_tables"\n{settings}', folder).itertuples()
    assert clean.squared == pytest.approx(np.pi**-0.5, rel=0.1)  # E|noise| over y's deviation.
    assert raised.squared > 1.2 * clean.squared


@pytest.mark.slow
def test_scales(monkeypatch, tmp_path, rng):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from scales import ScalesOnNoises, ScalesOnTables, table_of

    settings = {"repetitions": 2, "steps": 1000}
    (row,) = table_of(ScalesOnNoises(noises=["cauchy"], folds=[10], **settings)).itertuples()
    assert max(row.running, row.student, row.quantile_heads) < row.normal / 2

    (folder := tmp_path / "tables").mkdir()
    x = rng.uniform(0.1, 2, 8000)
    y = x * rng.normal(size=8000)
    pd.DataFrame({"y": y, "x": x}).to_csv(folder / "a.csv", index=False)
    row = table_of(ScalesOnTables(**settings), folder).iloc[0]
    # The normal's own quantile has the pinball loss sigma pdf(z).
    least = x.mean() / y.std() * stats.norm.pdf(stats.norm.ppf(np.arange(1, 20) / 20)).mean()
    for name in ("normal", "student", "beta_nll", "quantile_heads", "running"):
        assert row[name] == pytest.approx(least, rel=0.06)
        assert row[f"{name}_inside"] == pytest.approx(0.9, abs=0.03)
    assert row.refilled_inside == pytest.approx(0.9, abs=0.03)


def test_barrons_loss_has_its_known_special_cases():
    x = np.linspace(-3, 3, 7)
    cases = {1e-9: np.log1p(x**2 / 2), 1: np.hypot(x, 1) - 1, 2 - 1e-9: x**2 / 2}
    for alpha, expected in cases.items():
        np.testing.assert_allclose(networks.barron(x, alpha), expected, atol=1e-6)
