"""Hotspots as summary.json records them, with all that describes their regions and their people."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from shapely import Geometry

from gpufair.checks.explanations import Explainer
from gpufair.compute.backend import Membership
from gpufair.hotspots.records import Region
from gpufair.outcomes.records import FALSE_POSITIVE, TRUE_POSITIVE, Truth
from gpufair.report.assessment import Assessment
from gpufair.report.geography import centre_of
from gpufair.report.head_counts import Riders, head_count, riders_of, riders_on_each_side
from gpufair.report.own_results import OwnResults
from gpufair.report.profiles import class_gap, hotspot_profiles, kind_of
from gpufair.report.summary import hotspot_record, plain
from gpufair.report.whereabouts import middle_of, size_of, surroundings
from gpufair.report.words.figures import FEWEST_SHOWN
from gpufair.scan.contrasts import contrast


def hotspot_records(assessment: Assessment) -> list[dict[str, Any]]:
    if not assessment.hotspots:
        return []
    assert assessment.stops is not None
    outcomes, masks, middle = assessment.outcomes, _masks(assessment), middle_of(assessment.stops.arrays)
    riders, profiled = riders_of(assessment), assessment.options.report.profile
    profiles = {name: hotspot_profiles(outcomes.columns[name], masks, riders) for name in profiled}
    records = []
    for at, (hotspot, figures) in enumerate(zip(assessment.hotspots, _checks(assessment), strict=True)):
        figures |= riders_on_each_side(riders, hotspot.members)
        figures["profile"] = {name: one[at] for name, one in profiles.items()}
        if outcomes.truth is not None:
            figures["truth"] = _against_truth(outcomes.truth, masks[at], riders)
        regions = [_region_record(assessment, region, middle) for region in hotspot.regions]
        records.append(hotspot_record(hotspot, assessment.findings.significant, figures, regions))
    return records


def class_gaps(assessment: Assessment, results: OwnResults) -> dict[str, Any]:
    """For each category of --profile, how its classes' results differ."""
    columns = {name: assessment.outcomes.columns[name] for name in assessment.options.report.profile}
    categories = {name: column for name, column in columns.items() if kind_of(column) == "category"}
    masks, riders = _masks(assessment), riders_of(assessment)
    return plain({name: class_gap(column, results, masks, riders) for name, column in categories.items()})


def _masks(assessment: Assessment) -> list[NDArray[np.bool_]]:
    people = len(assessment.outcomes.values)
    return [np.bincount(hotspot.members, minlength=people) > 0 for hotspot in assessment.hotspots]


def _region_record(assessment: Assessment, region: Region, middle: Geometry) -> dict[str, Any]:
    lon, lat = centre_of(assessment.crs, region.outline)
    return {
        "name": region.name,
        "lon": round(lon, 6),
        "lat": round(lat, 6),
        "area_m2": round(region.outline.area),
        "condition": "lives" if region.condition.home else "stops",
        "least_stops": None if region.condition.home else region.condition.least_stops,
        **region.condition.kind.record(),
        "zones": region.zones,
        **size_of(region.outline),
        "surroundings": surroundings(region.outline, assessment.names, middle, assessment.crs),
    }


def _checks(assessment: Assessment) -> Iterator[dict[str, Any]]:
    """For each hotspot: its other explanations and, under equalized odds, both rates. Nothing of very few people."""
    outcomes = assessment.outcomes
    assert assessment.stops is not None
    explainer = Explainer(outcomes, assessment.stops, [hotspot.members for hotspot in assessment.hotspots])
    explained = explainer.applies and assessment.stops.unit == "person"  # a trip has no home, and always two ends
    for hotspot in assessment.hotspots:
        members, checks = hotspot.members, {}
        shown_class = None if hotspot.shown_class is None else outcomes.classes.index(hotspot.shown_class)
        for label in (TRUE_POSITIVE, FALSE_POSITIVE) if outcomes.equalized_odds else ():
            rates = contrast(outcomes, Membership(np.array([0, len(members)]), members), label)
            name = f"{outcomes.classes[label]} rate".replace(" ", "_")
            sides = (("inside", rates.inside, rates.counted_inside), ("outside", rates.outside, rates.counted_outside))
            for side, rate, people in sides:
                checks[f"{name}_{side}"] = rate[0] if people[0] >= FEWEST_SHOWN else None
                if label == shown_class:
                    checks[f"people_{side}_rate"] = people[0]
        if min(len(members), len(outcomes.values) - len(members)) >= FEWEST_SHOWN and explained:
            checks |= vars(explainer.explain(members, shown_class))
        yield checks


def _against_truth(truth: Truth, inside: NDArray[np.bool_], riders: Riders) -> dict[str, dict[str, float]]:
    """Means inside and outside. There are none if any would rest on very few people, or tell of so few."""
    known, errors = np.isfinite(truth.actual) & np.isfinite(truth.predicted), truth.predicted - truth.actual
    positive, negative = known & (truth.actual == 1), known & (truth.actual == 0)
    terms = {"true_rate" if truth.labelled else "mean_truth": (truth.actual, known)}
    if truth.decided and truth.labelled:
        terms["error_rate"] = (np.abs(errors), known)
        terms["false_positive_rate"] = (np.abs(errors), negative)
        terms["false_negative_rate"] = (np.abs(errors), positive)
    else:
        terms["mean_prediction"] = (truth.predicted, known)
        terms |= {"mean_error": (errors, known), "mean_absolute_error": (np.abs(errors), known)}
    sides = {"inside": inside, "outside": ~inside}
    groups = (positive, negative) if truth.labelled else (known,)
    if any(head_count(riders, group & side) < FEWEST_SHOWN for group in groups for side in sides.values()):
        return {}
    return {
        name: {side: values[among & people].mean() for side, people in sides.items()}
        for name, (values, among) in terms.items()
    }
