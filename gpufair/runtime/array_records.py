"""Records that hold arrays."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Record = TypeVar("Record")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def array_record(cls: type[Record]) -> type[Record]:
    """A dataclass that is compared by identity, and that mypy holds frozen.

    It gets only its `__init__`: Python compiles each method of a dataclass at every start.
    """
    return dataclass(eq=False, repr=False)(cls)
