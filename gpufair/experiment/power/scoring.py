"""Whom an audit flagged in one data set, set against who was really affected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.kernels import kernel
from gpufair.experiment.bias.injection import Dataset
from gpufair.hotspots.records import Hotspot
from gpufair.patterns.packing import batches
from gpufair.scan.contrasts import contrast
from gpufair.scan.records import Patterns
from gpufair.zonings.zoning import Regions

POOLED = "pooled"
REFINED = "refined"

Tally = tuple[int, int]  # people flagged, and how many of them are affected


@dataclass(frozen=True)
class Trial:
    """The audit of one data set. A scope has detected the bias if it flagged anyone."""

    number: int
    affected: int
    tallies: dict[str, Tally]  # by scope; REFINED only if the data set was refined


class Scorer:
    """Tallies findings by scope. With a tolerance, only findings beyond it count."""

    def __init__(self, zonings: Sequence[Regions], tolerance: float | None) -> None:
        scales = list(dict.fromkeys(zoning.scale for zoning in sorted(zonings, key=lambda zoning: zoning.size_m)))
        self._scale_of_zoning = np.array([scales.index(zoning.scale) for zoning in zonings])
        self._tolerance = tolerance
        self.scales = [f"{scale} (zones)" if scale in (POOLED, REFINED) else scale for scale in scales]  # fine first

    def trial(self, number: int, dataset: Dataset, significant: Patterns, hotspots: Sequence[Hotspot] | None) -> Trial:
        people, groups = len(dataset.outcomes.values), significant.groups
        rows = np.arange(len(significant))
        if self._tolerance is not None and len(rows):
            rows = rows[contrast(dataset.outcomes, groups).disparity > self._tolerance]
        by_scale = np.zeros((len(self.scales), people), np.bool_)
        scales = self._scale_of_zoning[significant.zoning[rows]]
        for own, block in batches(groups, rows):
            _flag(block.offsets, block.members, scales[own], by_scale)
        flags: dict[str, NDArray[np.bool_]] = {
            POOLED: np.logical_or.reduce(by_scale),
            **dict(zip(self.scales, by_scale, strict=True)),
        }
        if hotspots is not None:
            flags[REFINED] = np.zeros(people, np.bool_)
            for hotspot in hotspots:
                if not hotspot.within_tolerance:
                    flags[REFINED][hotspot.members] = True
        tallies = {
            scope: (int(np.count_nonzero(flagged)), int(np.count_nonzero(flagged[dataset.affected])))
            for scope, flagged in flags.items()
        }
        return Trial(number, len(dataset.affected), tallies)


@kernel
def _flag(
    offsets: NDArray[np.int64],
    members: NDArray[np.int32],
    scale_of_row: NDArray[np.int64],
    flagged: NDArray[np.bool_],
) -> None:
    for row in range(len(scale_of_row)):
        for entry in range(offsets[row], offsets[row + 1]):
            flagged[scale_of_row[row], members[entry]] = True
