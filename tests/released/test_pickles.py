"""What each released format stored opens, gives the answers that it gave, and goes on working."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from oracles import KEY
from released.make_pickles import answers, data, frame
from sklearn.base import clone

import grr_jax as grr
from grr_jax._support import pickling

FOLDERS = sorted(Path(__file__).with_name("pickles").iterdir())
STORED = [(folder, path.stem) for folder in FOLDERS for path in sorted(folder.glob("*.pickle"))]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def load(folder):
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), STORED, ids=lambda x: getattr(x, "name", x))
def test_gives_its_released_answers_and_can_be_stored_again(folder, load, name):
    expected, stored = json.loads((folder / "answers.json").read_text())[name], load(name)
    for value in (stored, pickle.loads(pickle.dumps(stored))):
        assert type(value) is type(stored) and repr(value)
        found = np.array(answers(value))
        if name == "results_stuck":
            # Format 4 gave it no intervals. Its slopes' p-values are worked out on demand, by a
            # score test that has since been corrected for the variance of tied scores.
            anew = grr.regress(stored.formula, frame().assign(y=np.arange(stored.nobs) % 7 == 0))
            slopes = slice(-8, -4)
            np.testing.assert_allclose(expected[slopes], anew.pvalues[1:], rtol=0.01)
            expected[slopes] = anew.pvalues[1:]
            assert np.isfinite(found[:-1]).all()
            found[np.isnan(expected)] = np.nan
        # They were recorded with x64 off, which evaluates scores in float32.
        np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "fit_float32", "fit_masked", "fit_adaptive"])
def test_a_stored_fit_takes_a_new_bootstrap(load, name):
    fit = load(name)
    ratio = grr.bootstrap(KEY, fit, *data()).std_error / fit.std_error
    assert np.all((ratio > 0.5) & (ratio < 2)) and fit.message.startswith("The fit converged.")


def test_a_stored_selection_still_refuses_errors(load):
    with pytest.raises(ValueError, match="selected by fit_sparse"):
        load("fit_sparse").conf_int()


@pytest.mark.slow
def test_stored_results_summarise_and_test(load):
    stored, new = load("results"), grr.regress("y ~ center(a) + b + g", frame())
    assert "center(a)" in stored.summary() and "50 bootstrap" in load("results_drawn").summary()
    np.testing.assert_allclose(stored.anova().F, new.anova().F, rtol=1e-4)
    assert stored.drop_test("y ~ b") == pytest.approx(new.drop_test("y ~ b"), rel=1e-4)
    assert "center(a)" in load("summary")._repr_html_() and load("test").df_num == 4


def test_stored_estimators_clone_and_refit(load):
    stored = load("regressor")
    gap = clone(stored).fit(*data()).coef_ - stored.coef_
    assert np.all(np.abs(gap) < 2 * stored.fit_.std_error)
    assert load("regressor_unfitted").get_params()["penalty"] == "auto"


def test_stored_functions_and_solvers_are_todays(load):
    today = [grr.fit, grr.fit_adaptive, grr.fit_sparse, grr.minimize, grr.bootstrap]
    assert load("functions") == today
    assert load("solvers") == [grr.solvers.default(1e-6), grr.solvers.paper(5, 5)]


@pytest.mark.parametrize("name", ["fit", "bootstrap", "solution", "results", "regressor", "scores"])
def test_a_newer_format_is_a_clear_error_even_if_its_classes_are_unknown(load, monkeypatch, name):
    value = load(name)
    with monkeypatch.context() as future:
        future.setattr(pickling, "FORMAT", pickling.FORMAT + 1)
        stored = pickle.dumps(value)
    for module in (b"_core", b"_models", b"_calls", b"_tables", b"scores"):
        stored = stored.replace(b"grr_jax." + module, b"grr_jax." + module.upper())
    with pytest.raises(pickle.UnpicklingError, match=r"newer release.*Upgrade grr-jax"):
        pickle.loads(stored)


def test_copies_keep_their_fields(load):
    fit = load("fit")
    for copied in (copy.copy(fit), copy.deepcopy(fit)):
        assert vars(copied).keys() == vars(fit).keys() and answers(copied) == answers(fit)
