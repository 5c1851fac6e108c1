"""The rest of `_old_names`. These modules need pandas, so only opening a pickle imports this."""

from grr_jax._old_names import alias

_ANALYSIS = ("analysis", "errors", "progress", "regress", "results", "set_aside", "summary")
alias({f"_frames.{name}": f"_analysis.{name}" for name in _ANALYSIS})
alias({f"_frames.{name}": f"_formulas.{name}" for name in ("context", "expressions", "model")})
