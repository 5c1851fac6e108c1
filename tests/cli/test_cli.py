import io
import json
import os
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import ROOT, python

import grr_jax as grr
from grr_jax._tables.command.main import main

HEADERS = ["Temp [°C]", "cost ($)", "<b>`", "=1+1"]


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(rng.uniform(0, 9, (60, 4)).round(4), columns=HEADERS)
    frame["=1+1"] = (frame.iloc[:, :3] @ [1, 2, 3] + rng.logistic(size=60)).round(4)
    return frame


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["fit", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


def estimates(output):
    return {row["term"]: row["estimate"] for row in json.loads(output)["coefficients"]}


def test_every_format_gives_the_librarys_answer_under_the_files_names(run, table, monkeypatch):
    fit = grr.fit(table.iloc[:, :3], table["=1+1"])
    expected = dict(zip(["Intercept", *HEADERS], np.append(fit.intercept, fit.coef), strict=False))
    table.to_csv("a.csv", index=False)
    table.to_csv("b.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    table.to_csv("c.tsv", index=False, sep="\t", encoding="utf-16")
    table.to_parquet("d.parquet")
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(table.to_csv(index=False).encode()))
    )
    for name in ("a.csv", "b.csv", "c.tsv", "d.parquet", "-"):
        status, out, _ = run(name, "--response", "=1+1", "--json")
        assert status == 0 and estimates(out) == pytest.approx(expected, abs=1e-6)
    keys = {"term", "estimate", "std_error", "lower", "upper", "p_value"}
    assert json.loads(out)["coefficients"][0].keys() == keys


def test_summary_says_what_was_left_out_and_a_plot_is_saved(run, table, tmp_path):
    table.assign(id=np.arange(1, 61), day=pd.date_range("2020-01-01", periods=60)).to_csv(
        "a.csv", index=False
    )
    status, out, _ = run(
        "a.csv", "--response", "=1+1", "--plot", "a.png", "--score", "quantile:0.7"
    )
    assert status == 0 and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert all(
        text in out for text in ("Left out 'id'", "Left out 'day'", "quantile(0.7)", *HEADERS)
    )


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_panels_long_ids_and_quantiles(run, rng, suffix):
    unit, year = np.divmod(np.arange(600), 20)
    frame = pd.DataFrame({"id": pd.array(10**17 + unit), "year": year, "x": rng.normal(size=600)})
    frame["y"], frame.loc[7, "id"] = frame.x + unit + rng.logistic(size=600), None
    getattr(frame, f"to_{suffix}")(name := f"a.{suffix}", index=False)
    expected = grr.regress("y ~ x | id", frame, groups=["id", "year"])
    flags = "--absorb", "id", "--groups", "id", "--groups", "year", "--quantiles", "0.6,0.4"
    for model in (("--response", "y"), ("--formula", "y ~ .")):
        found = json.loads(run(name, *model, *flags, "--json")[1])
        assert found["absorbed"] == {"id": 30} and found["n_dropped"] == 1
        slope = found["coefficients"][1]
        assert (slope["lower"], slope["df"]) == pytest.approx(
            (expected.conf_int()[0].x, expected.df_inference.x)
        )
    table = [row["upper"] for row in found["quantiles"]]
    assert table == pytest.approx(list(expected.quantiles([0.4, 0.6]).upper))
    assert "Equal slopes" in run(name, *model, *flags, "--plot", "a.png")[1]
    assert "20 times summed" in " ".join(
        run(name, *model, "--lags", 1, "--time", "year", "--absorb", "id")[1].split()
    )


def test_formula_reads_only_its_columns(run, table):
    table.assign(k=np.arange(60) % 3, junk=[*range(59), "oops"]).to_csv("a.csv", index=False)
    _, out, _ = run("a.csv", "--formula", "`=1+1` ~ `cost ($)` + C(k)", "--json")
    assert list(estimates(out)) == ["Intercept", "cost ($)", "C(k)[T.1]", "C(k)[T.2]"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.csv", "--response", "cost"], "Did you mean 'cost ($)'"),
        (["a.csv", "--formula", "junks ~ `cost ($)`"], "Did you mean 'junk'"),
        (["a.csv", "--response", "=1+1"], "'oops'"),
        (["a.csv", "--formula", "junk ~ ("], "formula cannot be used"),
        (["a.csv", "--response", "junk", "--score", "wilcox"], "Did you mean 'wilcoxon'"),
        (["a.csv", "--response", "junk", "--bootstrap", 10**9], "past the limit"),
        (["a.csv", "--response", "junk", "--plot", "no/a.png"], "--plot cannot write"),
        (["a.csv", "--response", "junk", "--level", 95], "--level must lie"),
        (["absent.csv", "--response", "y"], "absent.csv"),
    ],
)
def test_user_errors_print_one_line(run, table, arguments, message):
    table.assign(junk=[*np.linspace(0, 1, 59), "oops"]).to_csv("a.csv", index=False)
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


@pytest.mark.slow
def test_both_seoul_files_give_the_same_coefficients(run, shared):
    first, second = (
        estimates(run(shared / name, "--response", "Rented Bike Count", "--json")[1])
        for name in ("SeoulBikeData.csv", "SeoulBikeData-cp1252.csv")
    )
    assert first == second and "Temperature(°C)" in first


@pytest.mark.slow
def test_a_missing_extra_gets_the_install_command():
    code = "import sys, runpy; sys.modules['formulaic'] = None\n"
    code += "runpy.run_module('grr_jax', run_name='__main__')"
    done = python("-c", code, "fit", "a.csv", "--response", "y", check=False)
    assert done.returncode == 1 and 'pip install "grr-jax[all]"' in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_command_leaves_jaxs_settings_alone(table, tmp_path):
    table.to_csv(tmp_path / "a.csv", index=False)
    code = "import sys, jax; from grr_jax._tables.command.main import main\n"
    code += "before = dict(jax.config.values)\n"
    code += "assert main(['fit', sys.argv[1], '--response', '=1+1']) == 0\n"
    code += "print(before.items() <= dict(jax.config.values).items())"
    assert python("-c", code, tmp_path / "a.csv").stdout.endswith("True\n")


@pytest.mark.slow
def test_weights_and_groups_are_no_predictors_and_set_the_errors(run, table):
    frame = table.set_axis(list("abwy"), axis=1).assign(site=np.arange(60) // 3)
    frame.to_csv("a.csv", index=False)
    expected = grr.regress("y ~ a + b", frame, weights="w", groups="site").bse
    for model in (["--response", "y"], ["--formula", "y ~ ."]):
        report = json.loads(run("a.csv", *model, "--weights", "w", "--groups", "site", "--json")[1])
        assert (report["cov_type"], report["n_groups"]) == ("cluster", 20)
        np.testing.assert_allclose([row["std_error"] for row in report["coefficients"]], expected)
    assert "over 2 lag(s)" in run("a.csv", "--formula", "y ~ a", "--lags", 2)[1]
    assert "needs groups" in run("a.csv", "--response", "y", "--cov-type", "cluster")[2]


def test_resistant_names_the_lines_that_it_sets_aside(run, table):
    table.loc[[4, 9], "cost ($)"] += 1000
    table.to_csv("a.csv", index=False)
    assert "--resistant" in run("a.csv", "--response", "=1+1")[1]
    report = json.loads(run("a.csv", "--response", "=1+1", "--resistant", "--json")[1])
    assert (report["set_aside"], report["nobs"]) == ([6, 11], 58)


@pytest.mark.parametrize(
    "start", [["-c", "import _grr_jax_command as c; c.run()"], ["-m", "grr_jax"]]
)
def test_ctrl_c_is_quiet_even_as_jax_is_imported(tmp_path, start):
    stand_in = (
        "import signal\ntry:\n signal.raise_signal(signal.SIGINT)\nexcept BaseException:\n pass"
    )
    (tmp_path / "jax.py").write_text(stand_in)
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    done = python(*start, "--version", check=False, env=os.environ | paths)
    assert (done.returncode, done.stderr) == (130, "")
