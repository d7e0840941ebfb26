"""How an option is declared: once, as a field of its stage's record, with its default, help and limits.

The public functions name these fields as keywords, and the command line makes its flags from them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import Field, FrozenInstanceError, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

from gpufair.runtime.errors import InputError


class Limit(NamedTuple):
    """The values that an option takes."""

    check: Callable[[str, Any], Any]  # (flag, value) -> the value as stages want it, or InputError
    flag_type: Any = str  # what the command line parses
    choices: tuple[str, ...] = ()


class Declaration(NamedTuple):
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


@dataclass_transform(frozen_default=True)
class OptionRecord:
    """The options of one stage. They are checked as the record is made, and None means the default.

    Each subclass is a frozen dataclass with these methods. Compiling its own would slow every start.
    """

    title: ClassVar[str] = "Options"  # heads them in --help
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclass(init=False, repr=False, eq=False)(cls)

    def __init__(self, *values: Any, **keywords: Any) -> None:
        declarations = self.declarations()
        keywords |= zip(list(declarations)[: len(values)], values, strict=True)
        for name, declared in declarations.items():
            value = declared.default if (given := keywords.pop(name, None)) is None else _plain(given)
            if value is not None:
                value = declared.limit.check(flag(name), value)
            elif declared.otherwise:
                value = declared.otherwise()
            vars(self)[name] = value
        if keywords:
            raise TypeError(f"{type(self).__name__} has no option {next(iter(keywords))!r}.")
        self.__post_init__()

    def __post_init__(self) -> None:
        """For checks of several options together."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(name)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in self.declarations())})"

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self.declarations())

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
