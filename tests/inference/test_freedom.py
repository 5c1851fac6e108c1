"""Degrees of freedom, against their definition by n-by-n matrices."""

import numpy as np
import pytest

from grr_jax._linear.freedom import DegreesOfFreedom


def by_definition(X, groups, R):
    """Pustejovsky and Tipton's, for least squares with equal variances."""
    X = np.column_stack([np.ones(len(X)), X])
    inverse = np.linalg.inv(X.T @ X)
    residual, P = np.eye(len(X)) - X @ inverse @ X.T, []
    for rows in (groups == g for g in np.unique(groups)):
        values, vectors = np.linalg.eigh(residual[np.ix_(rows, rows)])
        root = vectors * np.where(values > 1e-9, np.abs(values) ** -0.5, 0) @ vectors.T
        P.append(residual[:, rows] @ root @ X[rows] @ inverse @ R.T)
    P = np.array(P) @ np.linalg.inv(np.linalg.cholesky(sum(p.T @ p for p in P))).T
    W = np.einsum("gis,hit->ghst", P, P)
    return (
        len(R)
        * (len(R) + 1)
        / np.sum(np.einsum("ghst,ghts->gh", W, W) + np.einsum("ghss->gh", W) ** 2)
    )


@pytest.mark.parametrize(
    ("count", "dummies", "rtol"), [(12, False, 1e-7), (12, True, 1e-7), (300, False, 0.02)]
)
def test_they_are_those_of_the_definition(rng, count, dummies, rtol):
    groups = np.repeat(np.arange(count), rng.integers(2, 12 if count < 99 else 4, count))
    X = rng.lognormal(size=(len(groups), 3)) * np.column_stack(
        [groups >= 0, groups < 3, groups % 2]
    )
    X = np.column_stack([X, np.eye(count)[groups][:, 1 : count * dummies]])
    found, R = DegreesOfFreedom(X, None, [groups]), np.eye(X.shape[1] + 1)[1:]
    contrasts = np.vstack([R[:3], R[0] - 2 * R[2]])
    np.testing.assert_allclose(
        found.each(contrasts), [by_definition(X, groups, r[None]) for r in contrasts], rtol
    )
    assert found.together(R[:3]) == pytest.approx(by_definition(X, groups, R[:3]), rel=rtol)
    assert found.n_dummies == count * dummies and np.isnan(found.together(R)) == dummies
