"""Numbering people by where they are, for the thorough search's scan.

People who share a cell then lie near each other in memory, which matters once a city outgrows the processor's cache.
Permutations are still drawn in id order and findings are put back in it, so no result changes.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership, StopArrays
from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import Groups, PackedGroups, batches, pack
from gpufair.runtime.options import ScanOptions
from gpufair.scan.records import Findings

AXIS_BITS = 10


def scan_order(stops: StopArrays, outcomes: Outcomes, options: ScanOptions) -> NDArray[np.int64] | None:
    """`along_z_curve`, or None to keep id order.

    The paper's search is too short to gain. Classes in plain strata sum floats, which another order would round.
    """
    sums_floats = outcomes.strata is not None and outcomes.fitted is None and outcomes.model != "normal"
    if options.search == "paper" or not len(stops.x_m) or sums_floats:
        return None
    return along_z_curve(stops)


def along_z_curve(stops: StopArrays) -> NDArray[np.int64]:
    """People in the order of their first stops on it. There must be a stop."""
    first_stops = np.minimum(stops.offsets[:-1], len(stops.x_m) - 1)
    curve = np.zeros(len(first_stops), np.int64)
    for axis, coordinates_m in enumerate((stops.x_m, stops.y_m)):
        # By rank, so that a few distant stops do not crowd everyone else into one place.
        steps = (np.argsort(np.argsort(coordinates_m[first_stops])) << AXIS_BITS) // len(curve)
        for bit in range(AXIS_BITS):
            curve |= ((steps >> bit) & 1) << (2 * bit + axis)
    return np.argsort(curve, kind="stable")


def in_id_order(findings: Findings, order: NDArray[np.int64]) -> Findings:
    significant, strongest = (
        replace(patterns, groups=_renumbered(patterns.groups, order))
        for patterns in (findings.significant, findings.strongest)
    )
    return replace(findings, significant=significant, strongest=strongest)


def _renumbered(groups: Groups, order: NDArray[np.int64]) -> Groups:
    def renumber(block: Membership) -> Membership:
        return block.renumbered(order[block.members])

    if isinstance(groups, Membership):
        return renumber(groups)
    return PackedGroups.stack([pack(renumber(block)) for _, block in batches(groups)]) if len(groups) else groups
