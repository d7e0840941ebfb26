"""Within riders, lower results on the way there look just like higher ones on the way back.

The test cannot tell the two apart, and need not. A hotspot must: it takes the one that differs from all other trips.
"""

import numpy as np
from numpy.typing import NDArray

from gpufair.hotspots.evidence import Evidence
from gpufair.outcomes.records import Outcomes
from gpufair.outcomes.strata import expected_terms
from gpufair.patterns.packing import Groups

_PATTERNS_SEEN = 400
_RIVAL_SHARE = 0.7  # of the first pattern's ratio. With less, the riders' further trips have settled it


def on_the_unusual_side(
    candidates: NDArray[np.int64], groups: Groups, outcomes: Outcomes, evidence: Evidence
) -> NDArray[np.int64]:
    """The patterns, strongest first: all of them, or only those that lean against the first if that is the mirror."""
    if outcomes.riders is None or not outcomes.riders.comparison.within_riders:
        return candidates
    seen, first = candidates[:_PATTERNS_SEEN], groups.row(int(candidates[0]))
    opposite = np.array([row for row in seen.tolist() if not evidence.agrees(first, groups.row(row))], np.int64)
    if not len(opposite):
        return candidates
    rival = groups.row(int(opposite[0]))
    if evidence.ratio(rival) < _RIVAL_SHARE * evidence.ratio(first):
        return candidates
    assert outcomes.fitted is not None
    within, overall = outcomes.terms - expected_terms(outcomes, outcomes.terms), outcomes.terms - outcomes.fitted
    overall -= overall[evidence.people].mean(axis=0)

    def departure(group: NDArray[np.integer]) -> float:
        """From all trips, in the direction in which the group differs within its riders."""
        members = evidence.remaining(group)
        lean = within[members].mean(axis=0)
        return float(overall[members].mean(axis=0) @ lean / (np.linalg.norm(lean) or 1.0))

    return opposite if departure(rival) > departure(first) else candidates
