"""How an option is declared: once, as a field of its stage's record, with its default, help and limits.

The public functions name these fields as keywords, and the command line makes its flags from them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Self

from gpufair.runtime.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The values that an option takes."""

    check: Callable[[str, Any], Any]  # (flag, value) -> the value as stages want it, or InputError
    flag_type: Any = str  # what the command line parses
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Declaration:
    default: Any
    help: str
    limit: Limit
    metavar: str | None
    otherwise: Callable[[], Any] | None  # stands in for a default of None


def option(
    default: Any, text: str, limit: Limit, metavar: str | None = None, otherwise: Callable[[], Any] | None = None
) -> Any:
    declaration = Declaration(default, text, limit, metavar or "|".join(limit.choices) or None, otherwise)
    return field(default=default, metadata={"declaration": declaration})


@dataclass(frozen=True)
class OptionRecord:
    """The options of one stage. They are checked as the record is made, and None means the default."""

    title: ClassVar[str] = "Options"  # heads them in --help

    def __post_init__(self) -> None:
        for name, declared in self.declarations().items():
            value = declared.default if (given := getattr(self, name)) is None else _plain(given)
            if value is not None:
                value = declared.limit.check(flag(name), value)
            elif declared.otherwise:
                value = declared.otherwise()
            object.__setattr__(self, name, value)

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        return {one.name: one.metadata["declaration"] for one in fields(cls)}

    @classmethod
    def pick(cls, keywords: Mapping[str, Any]) -> Self:
        """From those of the keywords that are this record's."""
        return cls(**{name: keywords[name] for name in cls.declarations() if name in keywords})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refusal(name: str, value: Any, cure: str) -> InputError:
    return InputError(f"{name} cannot be {value!r}. {cure}.")


TEXT = Limit(lambda name, value: str(value))
SWITCH = Limit(lambda name, value: bool(value), bool)
SOURCE = Limit(lambda name, value: value)  # a path or a frame, which its reader checks


def one_of(*choices: str) -> Limit:
    def check(name: str, value: Any) -> str:
        if value not in choices:
            raise refusal(name, value, f"Choose one of: {', '.join(choices)}")
        return value

    return Limit(check, str, choices)


def whole_number(least: int, most: int = 2**31 - 1) -> Limit:
    def check(name: str, value: Any) -> int:
        if not isinstance(value, int) or not least <= value <= most:
            raise refusal(name, value, f"Give a whole number from {least:,} to {most:,}")
        return value

    return Limit(check, int)


def number(least: float, most: float, wanted: str) -> Limit:
    def check(name: str, value: Any) -> float:
        if not isinstance(value, int | float) or not math.isfinite(value) or not least <= value <= most:
            raise refusal(name, value, f"Give {wanted}")
        return value

    return Limit(check, float)


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, which JSON and the kernels expect."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return value
    return int(value) if isinstance(value, Integral) else float(value)
