"""summary.json, which is also all that the wording of a result is made from."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufair.checks.detectable import detectable_class
from gpufair.compute.backend import NO_CELL
from gpufair.inputs.formats.files import source_name
from gpufair.report.folder import FORMAT_VERSION, Summary
from gpufair.report.head_counts import riders_of, riders_on_each_side
from gpufair.report.pattern_table import group_columns
from gpufair.scan.records import Patterns
from gpufair.zonings.visited import VisitedRegions, condition_text, kind_of
from gpufair.zonings.zoning import Regions

if TYPE_CHECKING:
    from gpufair.hotspots.records import Hotspot
    from gpufair.report.assessment import Assessment


def make_summary(assessment: "Assessment", hotspots: list[dict[str, Any]], profiles: dict[str, Any]) -> Summary:
    findings, outcomes, log = assessment.findings, assessment.outcomes, assessment.log
    parameters = assessment.options.keywords() | {
        "kind": assessment.kind,
        "places": source_name(assessment.options.reading.places),
        **_of_stops(assessment),
        "measure": outcomes.measure,
        "audited_columns": outcomes.column_names,
        "classes": outcomes.classes,
        "strata": len(np.unique(outcomes.strata)) if outcomes.strata is not None and outcomes.stratified else None,
        "households": None if outcomes.households is None else outcomes.households.max() + 1,
        "zonings": [
            {"name": zoning.name, **zoning.describe()}
            for zoning in assessment.zonings
            if not isinstance(zoning, VisitedRegions)
        ],
        "visited": _visited(assessment.zonings),
    }
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "verdict": "unfair" if findings.unfair else "no_evidence",
            "search": assessment.options.scan.search,
            "statistic": findings.statistic,
            "p_value": findings.p_value,
            "critical_value": findings.critical_value,
            "unit": assessment.options.scan.unit,
            "people": len(outcomes.ids),
            "significant_patterns": len(findings.significant),
            "model": outcomes.model,
            "backend": assessment.backend,
            "crs": assessment.crs,
            "strongest": _strongest(assessment),
            "hotspots": hotspots,
            "disparity": assessment.disparity and asdict(assessment.disparity),
            "profiles": profiles,
            "detectable": _detectable(assessment),
            **assessment.tolerance.summary([hotspot.members for hotspot in assessment.hotspots]),
            "riders": outcomes.riders and asdict(outcomes.riders.comparison),
            "control": assessment.control and asdict(assessment.control),
            "coverage": assessment.coverage and asdict(assessment.coverage),
            "dropped": log.dropped,
            "warnings": log.warnings,
            "notices": log.notices,
            "timings": {stage: round(seconds, 4) for stage, seconds in log.timings.items()},
            "parameters": parameters,
            "null_maxima": findings.null_maxima,
        }
    )


def hotspot_record(
    hotspot: "Hotspot", patterns: Patterns, checks: dict[str, Any], regions: list[dict[str, Any]]
) -> dict[str, Any]:
    where_they_apply = {
        "class": hotspot.shown_class,
        "expected": hotspot.expected,
        "within_tolerance": hotspot.within_tolerance,
    }
    return plain(
        {
            "number": hotspot.number,
            "people": len(hotspot.members),
            "inside": hotspot.inside,
            "inside_interval": hotspot.inside_interval,
            "outside": hotspot.outside,
            "outside_interval": hotspot.outside_interval,
            "gap": hotspot.gap,
            "net_gap": hotspot.net_gap,
            "held_out_gap": hotspot.held_out_gap,
            "held_out_interval": hotspot.held_out_interval,
            "ratio": hotspot.ratio,
            "p_value": hotspot.p_value,
            "pattern": hotspot.pattern + 1,
            **_strength(patterns, hotspot.pattern),
            **{name: value for name, value in where_they_apply.items() if value is not None},
            **checks,
            "regions": regions,
        }
    )


def plain(value: Any) -> Any:
    """A copy in JSON's own types. Strict JSON has no infinity or NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, int | str) else str(value)


def _of_stops(assessment: "Assessment") -> dict[str, Any]:
    """What the choice of words depends on. Homes take time to estimate, and are not asked for in vain."""
    stops = assessment.stops
    if stops is None or stops.unit == "trip":
        return {}
    speaks_of_homes = assessment.hotspots or "home" in assessment.options.outcomes.given
    return {"one_stop_each": stops.counts.max() <= 1, "home_basis": stops.home_basis if speaks_of_homes else None}


def _strongest(assessment: "Assessment") -> dict[str, Any] | None:
    strongest = assessment.findings.strongest
    if not len(strongest):
        return None
    zoning = assessment.zonings[strongest.zoning[0]]
    group = group_columns(assessment, strongest.groups.between(0, 1))
    cells = [cell for cell in strongest.cells[0].tolist() if cell != NO_CELL]
    kinds = [kind_of(zoning, cell).record() for cell in cells]
    return {
        "zoning": zoning.name,
        "cells": [condition_text(zoning, cell) for cell in cells],
        **({"visits": kinds} if any(kinds) else {}),
        **riders_on_each_side(riders_of(assessment), strongest.groups.row(0)),
        **{name: values[0] for name, values in group.items()},
        **_strength(strongest, 0),
        **({"least_stops": zoning.least_stops} if isinstance(zoning, VisitedRegions) else {}),
    }


def _detectable(assessment: "Assessment") -> list[dict[str, Any]]:
    label = detectable_class(assessment.outcomes)
    return [
        {
            **vars(one),
            "gap": max((gap for gap in (one.lower, one.higher) if gap is not None), default=None),
            **({} if label is None else {"class": assessment.outcomes.classes[label]}),
        }
        for one in assessment.detectable
    ]


def _strength(patterns: Patterns, row: int) -> dict[str, float]:
    return {"score": patterns.scores[row], "log_likelihood_ratio": patterns.ratios[row]}


def _visited(zonings: Sequence[Regions]) -> list[dict[str, Any]]:
    """The cells and discs of the thorough search, each with the numbers and further kinds of visit asked for."""
    records: dict[str, dict[str, Any]] = {}
    for one in zonings:
        if isinstance(one, VisitedRegions):
            record = records.setdefault(one.regions.name, {**one.regions.describe(), "least_stops": []})
            record["least_stops"] = sorted({*record["least_stops"], one.least_stops})
            kinds = [kind.record() for kind in one.kinds]
            if any(kinds) and kinds not in record.setdefault("visits", []):
                record["visits"].append(kinds)
    return list(records.values())
