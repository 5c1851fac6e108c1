"""Taking in labels, of groups or times, as the numbers 0, 1, ... in the labels' own order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.padding import round_up
from grr_jax._core.effects import Labels
from grr_jax._support import control
from grr_jax._support.checks import is_traced

_ONE = {"groups": "group", "absorb": "absorbed level"}


def labels_of(codes: Any) -> Labels:
    """One column of codes, with a size that seldom changes with their number."""
    return Labels(codes, len(codes) if is_traced(codes) else round_up(int(codes.max()) + 1))


def _is_gap(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither equal nor unequal.
        return True


def is_missing(labels: np.ndarray) -> np.ndarray:
    if labels.dtype != object:
        return labels != labels
    return np.frompyfunc(_is_gap, 1, 1)(labels).astype(bool)


def numbered(labels: np.ndarray) -> np.ndarray:
    if (
        labels.dtype.kind in "iu"
        and len(labels)
        and 0 <= labels.min() <= labels.max() < len(labels)
    ):
        return (np.cumsum(np.bincount(labels.astype(np.intp)) > 0, dtype=np.int32) - 1)[labels]
    try:
        return np.unique_inverse(labels).inverse_indices.astype(np.int32)
    except TypeError:  # Labels of several types have no order of their own.
        seen = sorted(set(labels), key=lambda label: (type(label).__name__, str(label)))
        numbers = {label: number for number, label in enumerate(seen)}
        return np.array([numbers[label] for label in labels], np.int32)


def _as_array(labels: Any) -> np.ndarray:
    """It keeps long integers exact beside a gap, where NumPy would make floats of them."""
    if isinstance(labels, np.ma.MaskedArray):
        return np.where(labels.mask, np.array(None), labels.data)
    if getattr(labels, "hasnans", False) or getattr(labels, "has_nulls", bool)():
        labels = labels.to_list()
    if isinstance(labels, list | tuple):  # NumPy would turn a NaN among strings into "nan".
        return np.fromiter(labels, object, len(labels))
    return np.asarray(labels)


def _on_host(what: str, labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
    for i in np.flatnonzero(is_missing(labels) & kept)[:1]:
        raise ValueError(f"The {_ONE.get(what, what)} of row {i} is missing.")
    codes = np.zeros(len(labels), np.int32)
    codes[kept] = numbered(labels[kept])
    return codes


def renumbered(kept: jax.Array, *labels: jax.Array) -> jax.Array:
    """The kept rows' combinations of labels, under `jit`. It is all -1 if one is missing."""
    rows = jnp.arange(len(kept), dtype=jnp.int32)
    _, *ordered, order = jax.lax.sort((~kept, *labels, rows), num_keys=1 + len(labels))
    new = jnp.any(jnp.stack([own[1:] != own[:-1] for own in ordered]), axis=0)
    numbers = jnp.cumsum(jnp.append(False, new), dtype=jnp.int32)
    codes = jnp.where(kept, jnp.zeros_like(rows).at[order].set(numbers), 0)
    return jnp.where(jnp.any(jnp.stack([kept & (own != own) for own in labels])), -1, codes)


def codes_of(what: str, given: Any, n: int, where: Any) -> Any:
    """One column of labels, in the rows kept; and 0 in the others."""
    labels: Any = jnp.asarray(given) if is_traced(given) else _as_array(given)
    if labels.shape != (n,):
        raise ValueError(
            f"{what} must hold one label for each of {n} rows, but has {labels.shape}."
        )
    if not is_traced(labels, where):
        return _on_host(what, labels, np.ones(n, bool) if where is None else np.asarray(where))
    if isinstance(labels, np.ndarray):  # Which rows need a label is not yet known.
        known = ~is_missing(labels)
        labels = np.where(known, _on_host(what, labels, known), np.nan)
    return renumbered(jnp.ones(n, bool) if where is None else where, jnp.asarray(labels))


def columns_of_codes(what: str, given: Any, n: int, where: Any) -> Any:
    """Labels of shape (n,) or (n, k), as codes of shape (n, k)."""
    if isinstance(given, list) and given and isinstance(given[0], list):  # A tuple is one label.
        given = np.array(given, object)
    shape: Any = getattr(given, "shape", ())
    if len(shape) != 2 or not shape[1]:
        parts = [given]
    else:
        parts = [getattr(given, "iloc", given)[:, j] for j in range(shape[1])]
    codes = [codes_of(what, part, n, where) for part in parts]
    return (jnp if is_traced(codes) else np).stack(codes, axis=1)


def combined(codes: Any, where: Any = None) -> Any:
    """The codes of the kept rows' combinations of several columns of codes."""
    if is_traced(codes, where):
        return renumbered(jnp.ones(len(codes), bool) if where is None else where, *codes.T)
    kept, joint = np.ones(len(codes), bool) if where is None else np.asarray(where), codes[:, 0]
    for column in codes.T[1:]:
        joint = numbered(joint.astype(np.int64) * (int(column.max()) + 1) + column)
    return _on_host("", joint, kept)


def without_singletons(codes: Any, where: Any) -> Any:
    """The rows that are left once every level of each factor has at least two."""
    n, traced = len(codes), is_traced(codes, where)

    def prune(state: tuple[Any, Any]) -> tuple[Any, Any]:
        kept = before = state[0]
        sizes: Any
        for column in codes.T:
            if traced:
                sizes = jax.ops.segment_sum(kept.astype(jnp.int32), column, n)
            else:
                sizes = np.bincount(column, kept)
            kept = kept & (sizes[column] != 1)
        return kept, (kept != before).any()

    state = np.ones(n, bool) if where is None else where, np.True_
    if traced:
        return control.while_loop(
            lambda state: state[1], prune, control.varying_like(state, codes)
        )[0]
    state = np.asarray(state[0]), state[1]
    while state[1]:
        state = prune(state)
    return state[0]
