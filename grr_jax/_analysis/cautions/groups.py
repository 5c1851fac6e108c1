"""Whether the groups, or the independent rows, are enough for each coefficient."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.errors import Errors
from grr_jax._inference import groups
from grr_jax._support.text import listed, quoted

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


def _own_effects(model: "Model", errors: Errors) -> list[str]:
    """The terms that give each group an effect of its own. No error is expected of those."""
    if errors.df is None or not errors.n_clusters:
        return []
    unknown, count = np.isnan(errors.df[1:]), errors.n_clusters
    return [
        term
        for term, own in model.terms.items()
        if len(own) >= max(count - 1, 2) and unknown[own].any()
    ]


def group_notes(model: "Model", errors: Errors) -> list[str]:
    if not (terms := _own_effects(model, errors)):
        return []
    return [
        f"Levels of {listed(map(quoted, terms))} that rest on one group have no standard error."
    ]


def group_warnings(model: "Model", errors: Errors, drawn: bool) -> Iterator[str | None]:
    if errors.df is None:
        return
    expected = {j for term in _own_effects(model, errors) for j in model.terms[term]}
    slopes = [j + 1 for j in range(model.X.shape[1]) if j not in expected]
    places = slopes if model.terms else [0]
    names, df = [quoted(model.names[j]) for j in places], errors.df[places]
    if not errors.n_clusters:
        yield from groups.few_rows_messages(names, df)
        return
    yield groups.single_group_message([names[j] for j in np.flatnonzero(np.isnan(df))])
    fewest = groups.FEWEST_DF_UNCORRECTED if drawn else groups.FEWEST_DF
    yield groups.few_groups_message(names, df, errors.n_clusters, fewest)
