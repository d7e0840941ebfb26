"""Silencing a library's warnings for a while, safely in threads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring_warnings(*, message: str = "", module: str = "") -> Iterator[None]:
    """Adds one filter, and takes that one away.

    `warnings.catch_warnings` puts back the whole list as it found it, which in threads is with another's filter in it.
    """
    filters: Any = warnings.filters
    ours = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    filters.insert(0, ours)
    try:
        yield
    finally:
        with suppress(ValueError):  # somebody has reset the filters
            filters.remove(ours)
