"""How many people are behind a figure. Under --unit trip, a hundred trips can be one rider's commute."""

import numpy as np
from numpy.typing import NDArray

from gpufair.report.assessment import Assessment

Riders = NDArray[np.int64] | None  # by trip, as numbers from 0; None if whatever is audited counts as one person


def riders_of(assessment: Assessment) -> Riders:
    riders = assessment.outcomes.riders
    return None if riders is None else riders.of_trip.astype(np.int64)


def riders_on_each_side(riders: Riders, members: NDArray[np.integer]) -> dict[str, int]:
    if riders is None:
        return {}
    return {"riders": len(np.unique(riders[members])), "riders_outside": len(np.unique(np.delete(riders, members)))}


def head_count(riders: Riders, among: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(among)) if riders is None else len(np.unique(riders[among]))


def heads_by_class(codes: NDArray[np.int64], classes: int, riders: Riders, among: NDArray[np.bool_]) -> NDArray:
    own = codes[among] if riders is None else np.unique(riders[among] * classes + codes[among]) % classes
    return np.bincount(own, minlength=classes)
