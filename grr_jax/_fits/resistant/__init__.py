"""The fit that outliers in X cannot break."""

from grr_jax._fits.resistant.fit import fit_resistant

__all__ = ["fit_resistant"]
