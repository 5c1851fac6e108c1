"""Factorisations are never handed NaN, and pass it on."""

import re

import jax
import numpy as np
import pytest
from oracles import ROOT

from grr_jax._support import linalg


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_matrix_never_reaches_the_routine_and_gives_nan(bad):
    seen = []
    found = linalg._guarded(lambda matrix: seen.append(matrix) or (matrix, matrix[0]))(
        np.array([[2.0, bad], [0.0, 2.0]])
    )
    assert np.isfinite(seen).all() and all(np.isnan(part).all() for part in found)


def test_the_inverse_is_numpys_and_one_bad_matrix_spoils_no_other(rng):
    matrices = rng.normal(size=(2, 4, 4))
    matrices[1, 2, 3] = np.nan
    sound, spoiled = jax.jit(jax.vmap(linalg.inverse))(matrices)
    np.testing.assert_allclose(sound, np.linalg.inv(matrices[0]), atol=1e-12)
    assert np.isnan(spoiled).all()


def test_no_program_factorises_but_through_the_guard():
    direct = re.compile(r"(jnp|lax|scipy)\.linalg\.(eigh?|cholesky|qr|svd|lu|inv|solve|lstsq)\(")
    files = [path for path in (ROOT / "grr_jax").rglob("*.py") if "_tables" not in path.parts]
    assert len(files) > 100
    assert [path.name for path in files if direct.search(path.read_text())] == []
