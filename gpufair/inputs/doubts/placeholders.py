"""A position that stands for "unknown": shared exactly by several people, and far from everywhere else."""

import numpy as np
from numpy.typing import NDArray

from gpufair.inputs.values.distances import distances_m
from gpufair.inputs.values.missing import POSITION, missing_codes
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

FAR_M = 100_000.0
FEWEST_PEOPLE = 5
FEWEST_UNLESS_ROUND = 12  # more than a family, whose home or holiday no message may give away
FEWEST_OTHERS = 3  # positions, to tell where the data lies
WIDTHS_IF_ROUND, WIDTHS_OTHERWISE = 3, 10  # how far off it must be, in radii of nine tenths of the other positions
_DEGREE_M = 111_000.0
_MOST_TRIED = 8
_SAMPLE = 100_000
Floats = NDArray[np.float64]


def check_for_placeholders(
    name: str, x: Floats, y: Floats, offsets: NDArray[np.int64], degrees: bool, options: ReadingOptions, log: RunLog
) -> None:
    """Positions are as the input gives them, by person. A round position is refused, and any other is named."""
    if "none" in missing_codes(options, POSITION, only_named=True):
        return
    step = len(x) // _SAMPLE + 1
    sample = x[::step] + 1j * y[::step]
    unit_m = _DEGREE_M if degrees else 1.0
    if not len(x) or max(np.ptp(sample.real), np.ptp(sample.imag)) * unit_m < FAR_M:
        return
    distinct, which, stops = np.unique(sample, return_inverse=True, return_counts=True)
    if len(distinct) <= FEWEST_OTHERS:
        return
    from_middle_m = distances_m(distinct, complex(np.median(distinct.real), np.median(distinct.imag)), degrees)
    width_m = np.quantile(from_middle_m, 0.9, method="lower")
    whole = (distinct.real % 1 == 0) & (distinct.imag % 1 == 0)
    twice_one_number = np.abs(distinct.real) == np.abs(distinct.imag)
    is_round = (whole & (whole.mean() < 0.5)) | (twice_one_number & (twice_one_number.mean() < 0.5))
    far = from_middle_m > np.maximum(FAR_M, np.where(is_round, WIDTHS_IF_ROUND, WIDTHS_OTHERWISE) * width_m)
    if far.any() and _are_stations(which, np.searchsorted(offsets, np.arange(0, len(x), step), side="right")):
        far &= is_round
    suspects = np.flatnonzero((far | (is_round & twice_one_number)) & (stops * step >= FEWEST_PEOPLE))
    for at in suspects[np.argsort(-stops[suspects], kind="stable")][:_MOST_TRIED]:
        position, nearest_m = distinct[at], np.partition(distances_m(distinct, distinct[at], degrees), 1)[1]
        rows = np.flatnonzero((x == position.real) & (y == position.imag))
        people = len(np.unique(np.searchsorted(offsets, rows, side="right")))
        fewest = FEWEST_PEOPLE if is_round[at] else FEWEST_UNLESS_ROUND
        if people < fewest or nearest_m < (FAR_M / 10 if is_round[at] and far[at] else FAR_M):
            continue
        numbers = [repr(float(axis)).removesuffix(".0") for axis in (position.real, position.imag)]
        message = (
            f"In {name}, {people:,} people are at exactly ({', '.join(numbers)}), {nearest_m / 1000:,.0f} km "
            "from any other position. It may be a placeholder for an unknown one, and would make them a false group. "
            f"To leave it out, give --missing {','.join(f'{POSITION}={number}' for number in dict.fromkeys(numbers))}. "
            f"If it is a real place, give --missing {POSITION}=none."
        )
        if is_round[at]:
            raise InputError(message)
        log.warn(message)


def _are_stations(position: NDArray[np.int64], person: NDArray[np.int64]) -> bool:
    """Whether most positions are shared by several people, as stations and masts are. Sharing then tells nothing."""
    people = np.bincount(np.unique(np.stack((position, person)), axis=1)[0])
    return bool(np.median(people) >= FEWEST_PEOPLE)
