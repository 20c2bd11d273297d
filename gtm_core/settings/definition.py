"""One definition per parameter, shared by the nodes, the command and config/*.yaml."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from gtm_core.errors import InputError

Value = TypeVar("Value", bool, int, float, str)
Group = TypeVar("Group", bound="Parameters")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Definition:
    default: Any
    description: str
    limits: tuple[float, float] | None
    choices: tuple[str, ...]
    live: bool  # whether a running node takes a new value

    def checked(self, name: str, value: Any) -> Any:
        kind = type(self.default)
        if kind is float and isinstance(value, int | float) and not isinstance(value, bool):
            value = float(value)
        if type(value) is not kind or (kind is float and math.isnan(value)):
            raise InputError(f"parameter {name} must be {_KINDS[kind]}, not {value!r}")
        if self.choices and value not in self.choices:
            raise InputError(f"parameter {name} must be {self.allowed}, not {value!r}")
        if self.limits and not self.limits[0] <= value <= self.limits[1]:
            raise InputError(f"parameter {name} must be {self.allowed}, not {value!r}")
        return value

    @property
    def allowed(self) -> str:
        if self.limits:
            return f"from {self.limits[0]:g} to {self.limits[1]:g}"
        return f"one of {', '.join(self.choices)}" if self.choices else ""


def parameter(
    default: Value,
    description: str,
    limits: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
    live: bool = False,
) -> Value:
    """A field of a `Parameters` dataclass. Numbers need limits."""
    definition = Definition(default, description, limits, choices, live)
    return field(default=default, metadata={"definition": definition})


@dataclass(frozen=True)
class Parameters:
    """Base of a frozen dataclass whose fields come from `parameter`. `a__b` is named `a.b`."""

    def __post_init__(self) -> None:
        for name, definition in self.definitions().items():
            value = getattr(self, _field_name(name))
            object.__setattr__(self, _field_name(name), definition.checked(name, value))

    @classmethod
    def definitions(cls) -> dict[str, Definition]:
        return {each.name.replace("__", "."): each.metadata["definition"] for each in fields(cls)}

    @classmethod
    def pick(cls: type[Group], values: Mapping[str, Any]) -> Group:
        """Build this group from the values that belong to it."""
        names = cls.definitions().keys() & values.keys()
        return cls(**{_field_name(name): values[name] for name in names})


def _field_name(name: str) -> str:
    return name.replace(".", "__")


def reject_unknown(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            guess = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {guess[0]}?" if guess else f"known: {', '.join(sorted(known))}"
            raise InputError(f"unknown parameter {name}; {hint}")


def misspelling_of(name: str, known: Collection[str], foreign: Collection[str]) -> str:
    """The known name that was probably meant, if any. A `foreign` name is another node's."""
    similar = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    return similar[0] if similar and name not in foreign else ""


def definitions_of(groups: Iterable[type[Parameters]]) -> dict[str, Definition]:
    return {name: each for group in groups for name, each in group.definitions().items()}
