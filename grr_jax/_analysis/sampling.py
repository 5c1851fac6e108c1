"""How the rows were sampled: their weights, groups and order, and the errors that suit them."""

from typing import Any

from grr_jax._inference.covariance import check_one_kind
from grr_jax._support.text import nearest, quoted

COV_TYPES = ("classical", "robust", "cluster", "hac")
_STATSMODELS = {"nonrobust": "classical", "HAC": "hac"} | {f"HC{k}": "robust" for k in range(4)}


def choose_cov_type(cov_type: str | None, weights: Any, groups: Any, lags: Any, draws: int) -> str:
    """The kind of errors. An option that would be ignored is an error."""
    check_one_kind(groups, lags)
    implied = "cluster" if groups is not None else "hac" if lags is not None else None
    if lags is not None and draws:
        raise ValueError("The bootstrap cannot allow for lags. Leave out the draws, or use groups.")
    if cov_type is None:
        return implied or ("classical" if weights is None else "robust")
    if cov_type not in COV_TYPES:
        ours = _STATSMODELS.get(str(cov_type))
        hint = f" Use {ours!r}." if ours else nearest(str(cov_type), COV_TYPES)
        raise ValueError(
            f"cov_type must be one of {', '.join(COV_TYPES)}, but is {quoted(cov_type)}.{hint}"
        )
    needs = {"cluster": "groups", "hac": "lags"}
    if cov_type in needs and cov_type != implied:
        raise ValueError(f"cov_type {cov_type!r} needs {needs[cov_type]}.")
    if implied not in (None, cov_type):
        raise ValueError(
            f"cov_type {cov_type!r} would ignore the {needs[implied]}. Use {implied!r}."
        )
    if cov_type == "classical" and weights is not None:
        raise ValueError(
            "These are sampling weights, which cov_type 'classical' does not allow for."
        )
    return cov_type
