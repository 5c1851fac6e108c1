"""Which standard errors a result has."""

from typing import NamedTuple

import numpy as np

from grr_jax._calls.bootstrap import Bootstrap
from grr_jax._calls.correlations import check_one_kind, checked_lags, clustered_by, group_codes
from grr_jax._calls.labels import check_in_order, labels_of
from grr_jax._core.correlation import Correlation, Independent, Serial
from grr_jax._support.text import nearest, quoted
from grr_jax._support.types import as_argument
from grr_jax._tables.formulas.model import Model

COV_TYPES = ("classical", "robust", "cluster", "hac")
_STATSMODELS = {"nonrobust": "classical", "HAC": "hac"} | {f"HC{k}": "robust" for k in range(4)}


class Errors(NamedTuple):
    """The kind of errors, and what was found for one fit.

    Attributes:
        cov: None where the errors are the fit's classical ones, or come from draws.
        n_groups: Of the kind that has fewer, if there are two; and `more_groups` of the other.
        df: Each coefficient's degrees of freedom; None for classical errors. Formats before 3 have
            None always, and format 3 unless rows share groups or times.
        n_times: None, unless lags count times that rows share.
        reason: None, or why classical errors are too small: the default is then robust, or drawn.
        seed: That of any draws.
        df_count_effects: Whether `df` counts a single absorbed factor. Format 3's did not, and its
            tests go on agreeing with them.
        df_count_lags: Likewise, whether it counts the lags of serial errors. Format 4's did not.
        stuck: None, or a flag for each coefficient that is stuck on ties. Format 4 may
            flag only some of the slopes.
    """

    cov_type: str = "classical"
    cov: np.ndarray | None = None
    n_groups: int | None = None
    lags: int | None = None
    df: np.ndarray | None = None
    more_groups: int | None = None
    n_times: int | None = None
    reason: str | None = None
    seed: int = 0
    stuck: np.ndarray | None = None
    df_count_effects: bool = False
    df_count_lags: bool = False

    def described(self, draws: Bootstrap | None, is_censored: bool) -> str:
        groups = "" if self.n_groups is None else f" of {self.n_groups:,} groups"
        if draws is not None:
            return f"{len(draws.draws):,} bootstrap draws{groups}, {draws.n_unsettled} unsettled"
        groups += f", and by each of {self.more_groups:,}" if self.more_groups else ""
        times = f", with the rows of each of {self.n_times:,} times summed" if self.n_times else ""
        robust = f"robust, as {self.reason}" if self.reason else "robust to noise that depends on X"
        if is_censored:
            robust = "a sandwich, for censored noise that is alike at all values of the predictors"
        return {
            "classical": "classical, for noise that is alike at all values of the predictors",
            "robust": robust,
            "cluster": f"robust, and clustered by each{groups}",
            "hac": f"robust, and to serial correlation over {self.lags} lag(s) (HAC){times}",
        }[self.cov_type]

    def codes(self, model: Model) -> np.ndarray | None:
        """The groups or times that rows share, as a column of codes for each kind."""
        if self.cov_type != "cluster":
            return None if model.time is None else model.time[:, None]
        if model.groups is None:
            assert model.absorbed is not None
            return model.absorbed.codes[:, :1]
        return model.groups.reshape(len(model.y), -1)  # Format 2 has a vector.

    def correlation(self, model: Model) -> Correlation:
        """How the model's rows depend on each other."""
        codes = self.codes(model)
        if self.lags is None:
            return Independent() if codes is None else clustered_by(codes)
        periods = np.arange(len(model.y), dtype=np.int32) if codes is None else codes[:, 0]
        return Serial(labels_of(periods), as_argument(np.int32(self.lags)))

    @property
    def n_clusters(self) -> int | None:
        """The number of groups or of shared times, if there are either."""
        return self.n_groups or self.n_times


def _resolved(cov_type: str | None, model: Model, lags: int | None) -> str:
    """The caller's cov_type, or else the one that the other options imply."""
    implied = "cluster" if model.groups is not None else "hac" if lags is not None else None
    needs_sandwich = model.weights is not None or model.is_censored
    usual = "cluster" if model.absorbed else "robust" if needs_sandwich else "classical"
    if cov_type is None or cov_type == (implied or usual):
        return implied or usual
    if cov_type not in COV_TYPES:
        ours = _STATSMODELS.get(str(cov_type))
        hint = f" Use {ours!r}." if ours else nearest(str(cov_type), COV_TYPES)
        raise ValueError(
            f"cov_type must be one of {', '.join(COV_TYPES)}, but is {quoted(cov_type)}.{hint}"
        )
    needs = {"cluster": "groups", "hac": "lags"}
    if cov_type in needs:
        raise ValueError(f"cov_type {cov_type!r} needs {needs[cov_type]}.")
    if implied is not None:
        raise ValueError(
            f"cov_type {cov_type!r} would ignore the {needs[implied]}. Use {implied!r}."
        )
    if cov_type == "classical" and model.weights is not None:
        raise ValueError(
            "These are sampling weights, which cov_type 'classical' does not allow for."
        )
    if cov_type == "classical" and model.is_censored:
        raise ValueError("cov_type 'classical' does not allow for censoring. Use 'robust'.")
    return cov_type


def checked_cov_type(model: Model, cov_type: str | None, lags: int | None, n_draws: int) -> str:
    """The kind of errors that the options ask for. One that would be ignored is an error."""
    check_one_kind(model.groups, lags, model.time)
    if lags is not None and n_draws:
        raise ValueError("The bootstrap cannot allow for lags. Leave out the draws, or use groups.")
    kind = _resolved(cov_type, model, lags)
    if n_draws and model.absorbed and kind != "cluster":
        raise ValueError("With absorbed effects the bootstrap draws groups. Leave out cov_type.")
    return kind


def requested_errors(model: Model, cov_type: str, lags: int | None, seed: int) -> Errors:
    """That kind of errors on this model's rows, with no covariance yet."""
    errors, n = Errors(cov_type, seed=seed, df_count_effects=True, df_count_lags=True), len(model.y)
    if cov_type == "cluster":
        last_codes = group_codes(errors.codes(model), n, None).max(axis=0)
        counts = sorted(int(last) + 1 for last in last_codes)
        return errors._replace(n_groups=counts[0], more_groups=counts[1] if counts[1:] else None)
    if lags is None:
        return errors
    if model.time is None:
        check_in_order(model.index)
    times = n if model.time is None else int(model.time.max()) + 1
    lags = int(checked_lags(lags, times, "times" if times < n else "rows"))
    return errors._replace(lags=lags, n_times=times if times < n else None)
