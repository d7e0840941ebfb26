"""From a finished audit to its result."""

from typing import Any

from gpufair.report.assessment import Assessment
from gpufair.report.folder import HOTSPOTS, PAGE, PATTERNS, PEOPLE
from gpufair.report.own_results import own_results
from gpufair.report.pattern_table import patterns_csv
from gpufair.report.result import AuditResult
from gpufair.report.summary import make_summary


def build_result(assessment: Assessment) -> AuditResult:
    """Make every result file, in memory. This is timed in the log as the stage "report"."""
    hotspots: list[dict[str, Any]] = []
    profiles: dict[str, Any] = {}
    with assessment.log.stage("report"):
        files = {PATTERNS: patterns_csv(assessment)}
        if not assessment.options.report.verdict_only:
            # These bring in Shapely and Parquet, which the verdict alone does not need.
            from gpufair.report.geography import hotspots_geojson
            from gpufair.report.hotspot_records import class_gaps, hotspot_records
            from gpufair.report.page.document import make_page
            from gpufair.report.page.map_layers import make_layers
            from gpufair.report.people_table import people_parquet

            results = own_results(assessment)
            hotspots, profiles = hotspot_records(assessment), class_gaps(assessment, results)
            files[PEOPLE] = people_parquet(assessment)
            files[HOTSPOTS] = hotspots_geojson(assessment, hotspots)
            summary = make_summary(assessment, hotspots, profiles)
            files[PAGE] = make_page(summary, make_layers(assessment, summary, results))
    # Made again, as only now do the timings include this stage.
    return AuditResult(make_summary(assessment, hotspots, profiles), files)
