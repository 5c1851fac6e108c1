"""The version of what users store with pickle.

Version 1 carries no mark. Raise `FORMAT` whenever a stored class gains, loses or reinterprets a
field, give that class an `_upgrade`, and add fixtures with `tests/released/make_pickles.py`. A
dataclass's new field needs no upgrade if it has a plain default, which the class itself supplies.
"""

import pickle
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]  # An object's attributes, by name.

FORMAT = 5
_MARK = "_format"


def check_format(version: int) -> int:
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"This was stored by a newer release of grr-jax, in format {version}, and this one "
            f"reads formats up to {FORMAT}. Upgrade grr-jax to open it."
        )
    return version


class _Stamp:
    """Loads as a checked version number."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (FORMAT,)


def blank(version: int, cls: Any) -> Any:
    return cls.__new__(cls)


class Stored:
    """Marks an object's pickles with the format version, and upgrades older ones on loading."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The stamp loads first: the class, or one in the state, may be unknown to an old release.
        state: Any = self.__getstate__() or {}
        return blank, (_Stamp(), type(self)), {**state, _MARK: FORMAT}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if (version := check_format(state.pop(_MARK, 1))) < FORMAT:
            state = self._upgrade(state, version)
        getattr(super(), "__setstate__", self.__dict__.update)(state)

    @classmethod
    def _upgrade(cls, state: State, version: int) -> State:
        """Today's attributes, from those stored in an older format."""
        return state
