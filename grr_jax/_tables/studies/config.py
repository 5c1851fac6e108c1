"""Reading a study's TOML file into a dataclass, with errors that name the key."""

import dataclasses
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, dataclass_transform

from grr_jax._support.text import nearest, quoted

T = TypeVar("T")


def one_of(choices: Collection[str], *default: str) -> Any:
    """A field holding a list of names."""
    metadata = {"choices": choices}
    if not default:
        return dataclasses.field(metadata=metadata)
    return dataclasses.field(default_factory=lambda: list(default), metadata=metadata)


def no_less_than(least: int, default: Any = dataclasses.MISSING) -> Any:
    """A field holding a whole number, or a list of them."""
    return dataclasses.field(default=default, metadata={"least": least})


def each_read_by(read: Callable[[str], Any], *default: str) -> Any:
    """A field holding a list of names. `read` raises for one that it does not know."""
    factory: Any = (lambda: list(default)) if default else dataclasses.MISSING
    return dataclasses.field(default_factory=factory, metadata={"read": read})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def config(cls: type[T]) -> type[T]:
    return dataclasses.dataclass(frozen=True, kw_only=True)(cls)


def check_choice(key: str, name: Any, choices: Collection[str]) -> None:
    if not isinstance(name, str) or name not in choices:
        hint = nearest(str(name), choices) or f" Choose from {', '.join(choices)}."
        raise ValueError(f"In the config, {key!r} has the unknown value {quoted(name)}.{hint}")


def _has_type(value: Any, kind: Any) -> bool:
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is list:
        return isinstance(value, list) and bool(value) and all(_has_type(v, *inner) for v in value)
    if origin is dict:
        return isinstance(value, dict) and all(_has_type(v, inner[1]) for v in value.values())
    return type(value) is kind or (kind is float and type(value) is int)


def from_table(cls: type[T], table: Mapping[str, Any]) -> T:
    fields = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    for key, value in table.items():
        if key not in fields:
            hint = nearest(key, fields) or f" The keys are {', '.join(fields)}."
            raise ValueError(f"The config has the unknown key {quoted(key)}.{hint}")
        kind = fields[key].type
        if not _has_type(value, kind):
            wanted = kind if typing.get_origin(kind) else getattr(kind, "__name__", kind)
            raise ValueError(f"In the config, {key!r} must be {wanted}, but is {value!r}.")
        rules = fields[key].metadata
        for own in value if isinstance(value, list) else [value]:
            if type(own) is int and kind != list[float] and own < (least := rules.get("least", 0)):
                raise ValueError(f"In the config, {key!r} must be at least {least}, but is {own}.")
            if "choices" in rules:
                check_choice(key, own, rules["choices"])
            if "read" in rules:
                rules["read"](own)
    for key, field in fields.items():
        if key not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"The config lacks the key {key!r}.")
    return cls(**table)
