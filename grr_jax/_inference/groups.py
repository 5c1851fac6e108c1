"""Taking in the labels of clusters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.checks import is_traced

FEW_GROUPS = 20  # With fewer, corrected intervals still cover under 93% where sizes differ.


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither equal nor unequal.
        return True


def _numbered(labels: np.ndarray) -> np.ndarray:
    try:
        return np.unique_inverse(labels).inverse_indices
    except TypeError:  # Labels of several types have no order of their own.
        seen = sorted(set(labels), key=lambda label: (type(label).__name__, str(label)))
        numbers = {label: number for number, label in enumerate(seen)}
        return np.array([numbers[label] for label in labels])


def _as_labels(groups: Any) -> np.ndarray:
    if isinstance(groups, np.ma.MaskedArray):
        return np.where(groups.mask, np.array(None), groups.data)
    if isinstance(groups, list | tuple):  # NumPy would turn a NaN among strings into "nan".
        return np.fromiter(groups, object, len(groups))
    return np.asarray(groups)


def _on_host(labels: np.ndarray, kept: np.ndarray, rows: Any) -> np.ndarray:
    missing = (
        np.frompyfunc(_is_missing, 1, 1)(labels) if labels.dtype == object else labels != labels
    )
    for i in np.flatnonzero(missing.astype(bool) & kept)[:1]:
        raise ValueError(f"The group of row {i if rows is None else rows[i]} is missing.")
    codes = np.zeros(len(labels), np.int32)
    codes[kept] = _numbered(labels[kept])
    return codes


def _renumbered(labels: jax.Array, kept: jax.Array) -> jax.Array:
    """As `_on_host`, but all -1 if a kept label is missing."""
    rows = jnp.arange(len(labels), dtype=jnp.int32)
    _, ordered, order = jax.lax.sort((~kept, labels, rows), num_keys=2)
    numbers = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]), dtype=jnp.int32)
    codes = jnp.where(kept, jnp.zeros_like(rows).at[order].set(numbers), 0)
    return jnp.where(jnp.any(kept & (labels != labels)), -1, codes)


def group_codes(groups: Any, n: int, where: Any, rows: Any = None) -> Any:
    """The kept rows' groups as 0, 1, ... in the order of their labels. `rows` names the rows."""
    labels: Any = jnp.asarray(groups) if is_traced(groups) else _as_labels(groups)
    if labels.shape != (n,):
        raise ValueError(
            f"groups must hold one label for each of {n} rows, but has {labels.shape}."
        )
    if is_traced(labels, where):
        if isinstance(labels, np.ndarray):  # Which rows need a label is not yet known.
            known = ~np.frompyfunc(_is_missing, 1, 1)(labels).astype(bool)
            labels = np.where(known, _on_host(labels, known, rows), np.nan)
        return _renumbered(jnp.asarray(labels), jnp.ones(n, bool) if where is None else where)
    codes = _on_host(labels, np.ones(n, bool) if where is None else np.asarray(where), rows)
    if codes.max() == 0:
        raise ValueError(
            "There is only one group. Clustered errors need at least 2, and better 20."
        )
    return codes


def few_groups_message(codes: Any, where: Any = None, weights: Any = None) -> str | None:
    """What to tell the user, if there are few groups or a few hold most of the rows."""
    if is_traced(codes, where, weights):
        return None
    sizes = np.bincount(
        codes, np.asarray(where, float) if weights is None and where is not None else weights
    )
    if len(sizes) < FEW_GROUPS:
        found = f"There are only {len(sizes)} groups"
    elif (even := sizes.sum() ** 2 / np.sum(sizes**2)) < FEW_GROUPS / 2:
        found = f"The {len(sizes)} groups are so uneven that they count as few, about {even:.0f}"
    else:
        return None
    return f"{found}. With under {FEW_GROUPS}, clustered intervals are rough and may be too narrow."
