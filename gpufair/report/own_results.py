"""Each person's own result, on the scale of the hotspots' figures, for the map and the profiles to average."""

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.report.assessment import Assessment
from gpufair.runtime.array_records import array_record
from gpufair.scan.contrasts import contrast


@array_record
class OwnResults:
    values: NDArray[np.float64]  # a score, or 1 and 0
    net: NDArray[np.float64]  # less what the controls predict or, with none, less everyone's mean
    counted: NDArray[np.bool_]  # everyone, but under equalized odds those of one truth
    shown_class: str | None
    controlled: bool


def own_results(assessment: Assessment) -> OwnResults:
    """With several classes, in that of the first hotspot, or else of the strongest group."""
    outcomes, strongest = assessment.outcomes, assessment.findings.strongest
    shown_class = None
    if outcomes.model == "multinomial":
        shown_class = len(outcomes.classes) - 1
        if assessment.hotspots and assessment.hotspots[0].shown_class is not None:
            shown_class = outcomes.classes.index(assessment.hotspots[0].shown_class)
        elif len(strongest):
            shown_class = int(np.asarray(contrast(outcomes, strongest.groups.between(0, 1)).shown_class)[0])
    people = len(outcomes.values)
    alone = contrast(outcomes, Membership(np.arange(people + 1), np.arange(people, dtype=np.int32)), shown_class)
    counted = alone.counted_inside > 0
    expected = alone.inside[counted].mean() if alone.expected is None else alone.expected
    name = None if shown_class is None else outcomes.classes[shown_class]
    return OwnResults(alone.inside, (alone.inside - expected) * counted, counted, name, alone.expected is not None)
