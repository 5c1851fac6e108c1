"""Scores as people type and read them."""

import re

from grr_jax._core.estimate import Estimate
from grr_jax._support.text import nearest, quoted
from grr_jax.scores._classic import NAMED, Quantile, quantile
from grr_jax.scores._score import Score


def score_from_text(text: str) -> Score | str:
    if found := re.fullmatch(r"quantile[:=(]\s*(-?\d*\.?\d+)\)?", text):
        return quantile(float(found[1]))
    names = [*NAMED, "adaptive"]
    if text.lower() not in names:
        raise ValueError(
            f"Unknown score {quoted(text)}.{nearest(text, names)} Choose from {', '.join(names)}, "
            "or a quantile as in quantile:0.9."
        )
    return text.lower()


def name_of(score: Score | str) -> str:
    if isinstance(score, str):
        return score
    if isinstance(score, Quantile):
        return "sign" if score.tau == 0.5 else f"quantile({score.tau:g})"
    named = (name for name, make in NAMED.items() if type(score) is type(make()))
    return next(named, type(score).__name__.lower())


def score_name(fit: Estimate) -> str:
    if fit.learned is None:
        return name_of(fit.score)
    return "adaptive" if fit.learned else "wilcoxon (no score could be learned)"
