"""Checks that an index's parts fit together, as the kernels test no bounds."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.index.container import damaged
from gpufair.runtime.errors import InputError


@contextmanager
def fitting_together(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OSError, pa.ArrowException) as error:
        raise damaged(path, "its parts do not fit together") from error


def require(sound: Any) -> None:
    if not sound:
        raise ValueError("inconsistent index")


def are_offsets(offsets: NDArray[np.int64], total: int, least_step: int) -> bool:
    rising = offsets.ndim == 1 and offsets.min() >= 0 and np.diff(offsets).min() >= least_step
    return bool(rising and offsets[0] == 0 and offsets[-1] == total)
