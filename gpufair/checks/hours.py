"""Results that follow the clock everywhere, as surge prices do, make a hotspot of any busy place at those hours."""

from collections.abc import Sequence

import numpy as np

from gpufair.hotspots.estimates import Comparisons
from gpufair.hotspots.records import Hotspot
from gpufair.outcomes.records import Outcomes
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

CLEAR_Z = 2.0


def check_hours(outcomes: Outcomes, stops: Stops, hotspots: Sequence[Hotspot], log: RunLog) -> None:
    """Warn of hotspots that lose most of their gap among those who are seen anywhere at the same hours."""
    comparisons, numbers = Comparisons(outcomes), []
    for hotspot in hotspots:
        kinds = {region.condition.kind for region in hotspot.regions if region.condition.kind.window}
        if not kinds:
            continue
        seen_then = np.all([np.diff(kind.points(stops).offsets) > 0 for kind in kinds], axis=0)
        everyone = comparisons.of_group(hotspot.members).regrouped()
        whole, left = (one.gap(hotspot.members) for one in (everyone, everyone.regrouped(among=seen_then)))
        if whole and left:
            lost = (whole.gap - left.gap) * np.sign(whole.gap)
            if lost > max(abs(whole.gap) / 2, CLEAR_Z * left.error):
                numbers.append(str(hotspot.number))
    if numbers:
        log.warn(
            f"The hours, and not the place, account for most of the gap of hotspot{'s' * (len(numbers) > 1)} "
            f"{', '.join(numbers)}: people who are elsewhere at those hours show most of it too. To test for a "
            "gap beyond the hours, add a column that marks those hours, and name it with --given."
        )
