"""Whom the verdict says nothing about."""

import math

from gpufair.report.folder import Summary
from gpufair.report.words.figures import count, listed

NOTABLE_SHARE = 0.02  # of the people with a prediction
_CAUSES = {
    "no_movement": "no usable movement data",
    "no_stop": "no stop",
    "outside_every_zone": "no stop in any zone",
    "no_truth": "no truth",
    "no_stratum": "no stratum",
    "no_household": "no household",
}


def coverage_sentence(summary: Summary) -> str:
    return " ".join(filter(None, (_people_left_out(summary), _places_left_out(summary))))


def _places_left_out(summary: Summary) -> str:
    """A place with no position is gone for all its visitors, though they can still be placed by their other stops."""
    rows = summary["dropped"].get("rows_at_an_unknown_place", 0)
    if rows <= NOTABLE_SHARE * summary["people"]:
        return ""
    return (
        f"The table of places has no position for {count(rows, 'row')} of the movement data. "
        "A bias by those places would not be seen."
    )


def _people_left_out(summary: Summary) -> str:
    coverage = summary.get("coverage")
    if not coverage or coverage["people"] - coverage["placed"] <= NOTABLE_SHARE * coverage["people"]:
        return ""
    causes = [
        f"{people:,} {'has' if people == 1 else 'have'} {_CAUSES[cause]}"
        for cause, people in coverage["unplaced"].items()
    ]
    of_one_truth = summary["parameters"]["metric"] in ("opportunity", "false-positives")
    sentence = (
        f"Only {coverage['placed']:,} of the {coverage['people']:,} people with a prediction"
        f"{' whom this metric concerns' if of_one_truth else ''} ({coverage['share']:.0%}) "
        f"could be placed in any group: {listed(causes)}."
    )
    compared = coverage["predictions"]
    if not compared or not compared["differs"]:
        return f"{sentence} A bias against those left out would not be seen."
    scale, unit = (100, "%") if compared["rates"] else (1, "")
    gap = scale * abs(compared["unplaced"] - compared["placed"])
    decimals = max(0, 1 - math.floor(math.log10(gap))) if gap else 2
    unplaced, placed = (f"{scale * compared[side]:,.{decimals}f}{unit}" for side in ("unplaced", "placed"))
    return (
        f"{sentence} The predictions of those left out differ clearly: their {compared['measure']} is {unplaced}, "
        f"against {placed} for the others. Missing data can hide a bias, or make one."
    )
