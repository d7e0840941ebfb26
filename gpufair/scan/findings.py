"""From the groups that a scan kept to the verdict and the significant patterns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.patterns.places import Places
from gpufair.scan.p_values import critical_value, p_values
from gpufair.scan.records import Findings, Patterns


@dataclass(frozen=True)
class Candidates:
    """Groups of one zoning, with their ratios under the observed labels."""

    zoning: int
    groups: Membership
    ratios: NDArray[np.float64]
    cells: NDArray[np.int64] | None = None  # their patterns, where already known


def conclude(
    places: Sequence[Places], candidates: Sequence[Candidates], null_maxima: NDArray[np.float64], alpha: float
) -> Findings:
    ratios = np.concatenate([np.empty(0), *(part.ratios for part in candidates)])
    zoning = np.repeat([part.zoning for part in candidates], [len(part.ratios) for part in candidates]).astype(np.int32)
    cells = np.concatenate(
        [
            np.empty((0, places[0].top.shape[1]), np.int64),
            *(
                places[part.zoning].shared_cells(part.groups) if part.cells is None else part.cells
                for part in candidates
            ),
        ]
    )
    order = np.lexsort((*cells.T[::-1], zoning, -ratios))  # a full order, whichever thread came first
    p_of_order = p_values(ratios[order], null_maxima)
    significant = int(np.count_nonzero(p_of_order <= alpha))

    def patterns(rows: NDArray[np.int64]) -> Patterns:
        groups = Membership.stack([part.groups for part in candidates], rows)
        return Patterns(zoning[rows], cells[rows], groups, ratios[rows])

    statistic = float(ratios.max(initial=0.0))
    return Findings(
        statistic=statistic,
        p_value=float(p_values(statistic, null_maxima)),
        critical_value=critical_value(null_maxima, alpha),
        null_maxima=null_maxima,
        significant=patterns(order[:significant]),
        p_values=p_of_order[:significant],
        strongest=patterns(order[:1]),
    )
