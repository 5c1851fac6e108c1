"""Which standard errors a result has."""

from typing import NamedTuple

import numpy as np

from grr_jax._inference.bootstrap import Bootstrap


class Errors(NamedTuple):
    """`cov` is None where the errors are classical or come from draws."""

    cov_type: str = "classical"
    cov: np.ndarray | None = None
    n_groups: int | None = None
    lags: int | None = None

    def described(self, draws: Bootstrap | None) -> str:
        groups = "" if self.n_groups is None else f" of {self.n_groups:,} groups"
        if draws is not None:
            return f"{len(draws.draws):,} bootstrap draws{groups}, {draws.n_unsettled} unsettled"
        return {
            "classical": "asymptotic, for noise independent of X",
            "robust": "robust to noise that depends on X",
            "cluster": f"robust, and clustered by each{groups}",
            "hac": f"robust, and to serial correlation over {self.lags} lag(s) (HAC)",
        }[self.cov_type]
