"""How the rows were sampled: their weights, groups and order, and the errors that suit them."""

from typing import Any, NamedTuple

import numpy as np

from grr_jax._inference.covariance import check_one_kind
from grr_jax._support.extras import require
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


class Sampling(NamedTuple):
    """A value for each row of the data, or None; and the columns that those came from."""

    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    columns: tuple[str, ...] = ()


def _by_row(name: str, value: Any, data: Any) -> Any:
    """A column of the data or the caller's own values, as a pandas Series in the data's order."""
    from grr_jax._formulas.frame import column_names, select  # It imports pandas.

    pd, columns = require("pandas"), column_names(data)
    if isinstance(value, str):
        if value not in columns:
            raise ValueError(
                f"There is no column {quoted(value)} of {name}.{nearest(value, columns)}"
            )
        return select(data, [value])[value]
    index = select(data, []).index
    if np.ndim(value) != 1 or len(value) != len(index):
        raise ValueError(
            f"{name} must be a column's name or a value for each of the {len(index):,} rows, but "
            f"has shape {np.shape(value)}."
        )
    if not isinstance(value, pd.Series):
        return pd.Series(value if isinstance(value, list | np.ndarray) else np.asarray(value))
    if not isinstance(data, pd.DataFrame) or value.index.equals(index):
        return value
    if not (value.index.is_unique and index.isin(value.index).all()):
        raise ValueError(
            f"The indexes of the data and of {name} differ. Align them, or pass an array."
        )
    return value.reindex(index)


def sampling_of(data: Any, weights: Any, groups: Any) -> Sampling:
    columns = tuple(value for value in (weights, groups) if isinstance(value, str))
    if weights is not None:
        weights = _by_row("weights", weights, data)
        try:
            if weights.dtype.kind in "mMc":
                raise TypeError(f"they are {weights.dtype}")
            weights = weights.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The weights must be real numbers: {error}.") from None
    if groups is not None:
        groups = _by_row("groups", groups, data).to_numpy()
    return Sampling(weights, groups, columns)
