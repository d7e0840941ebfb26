"""What is tested, as later stages take it."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


@dataclass(frozen=True)
class Outcomes:
    """What is tested: one value for each person, in id order."""

    ids: pa.Array
    model: str  # bernoulli, multinomial or normal
    values: NDArray[np.int32] | NDArray[np.float64]  # class numbers (bernoulli: 1 is positive), or real numbers
    classes: tuple[str, ...]  # names by class number; empty for the normal model
    strata: NDArray[np.int32] | None  # stratum numbers from 0
    measure: str  # what a group's mean is, in words that follow "the": 'rate of prediction "1"', "mean score"
    column_names: dict[str, str] = field(default_factory=dict)  # role -> the column that the values come from
