"""The record at the end of the page, for the auditor: what was left out, and the parameters."""

from pathlib import PurePath
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.page.charts import ratio_text
from gpufair.report.page.markup import Markup, figures_table, join, table, tag, with_flags
from gpufair.report.words import control, figures, places, verdict
from gpufair.report.words.profiles import number_texts, share_text
from gpufair.runtime.text import distance_text, people_text

MODELS = {"bernoulli": "two outcomes", "multinomial": "several classes", "normal": "scores"}
KINDS = {"fixes": "GPS fixes", "checkins": "check-ins", "trips": "trips, read as the stays between them"}
HOME_BASES = {
    "known": "given",
    "nights": "estimated from nights",
    "visits": "not known; the most visited place stands in",
}


def shared_results(summary: Summary) -> str:
    if figures.is_by_trip(summary):
        return (
            "Trips that share a result, as those of one hour of surge pricing may, can make chance pass for a finding."
        )
    if summary["parameters"]["households"]:
        return (
            "Households were taken into account. People who share a result for another reason, such as one "
            "employer's decision, can still make chance pass for a finding."
        )
    return (
        "The p-value takes each person's result to be their own. If people share one, as a household may, chance can "
        "pass for a finding."
    )


def likeness(summary: Summary) -> Markup | None:
    """How good the control was."""
    if not summary["control"]:
        return None
    rows = [_likeness_row(column) for column in summary["control"]["columns"]]
    neighbours = control.likeness_sentence({**summary, "control": {**summary["control"], "columns": []}})
    words = tag(
        "div",
        tag("h2", "Who was compared with whom"),
        tag("p", f"{control.given_sentence(summary)} A difference that this explains is not counted as a finding."),
        tag("p", neighbours) if neighbours else None,
    )
    table = figures_table(("On average", "Two compared", "Any two"), rows) if rows else None
    return tag("section", words, tag("div", table), class_="pair whole")


def _likeness_row(column: dict[str, Any]) -> tuple[str, ...]:
    name = "Number of stops" if column["name"] == "activity" else column["name"]
    differences = column["compared_difference"], column["any_difference"]
    if None in differences:
        return name, *(f"{share_text(column[key])} the same" for key in ("compared_same", "any_same"))
    return name, *(f"{text} apart" for text in number_texts(*differences))


def data_left_out(summary: Summary) -> Markup:
    dropped = [(cause.replace("_", " ").capitalize(), f"{count:,}") for cause, count in summary["dropped"].items()]
    warnings, notices = (verdict.shown_messages(summary[key]) for key in ("warnings", "notices"))
    return join(
        [tag("p", tag("strong", "Warning. "), with_flags(warning), class_="warning") for warning in warnings],
        tag("div", table(dropped), class_="counts") if dropped else tag("p", "No row and no person was left out."),
        tag("h3", "Choices made in this run") if notices else None,
        tag("ul", [tag("li", with_flags(notice)) for notice in notices], class_="soft") if notices else None,
    )


def parameters(summary: Summary) -> Markup:
    given = summary["parameters"]
    rows = {
        "Input": "trips, one by one" if figures.is_by_trip(summary) else KINDS.get(given["kind"], given["kind"]),
        "Compared": f"{given['measure']} (metric: {given['metric']})",
        "Model": f"{summary['model']} ({MODELS[summary['model']]})",
        "Direction": "lower and higher" if given["direction"] == "both" else given["direction"],
        "Held alike": ", ".join(given["given"]) or None,
        "Homes": None if places.has_single_points(summary) else HOME_BASES.get(given.get("home_basis")),
        "Strata": given["strata"] and f"{given['strata']:,}",
        "Households": given["households"] and f"{given['households']:,}",
        "Scores positive from": given["threshold"],
        "Tolerance": given["tolerance"],
        "Least ratio allowed": given["min_ratio"],
        "A stop": _stop_rule(given) if given["kind"] == "fixes" else None,
        "Time zone": given["timezone"],
        "Search": _search(given),
        "Hours": "; ".join(given["hours"]) or None,
        "Routes": "tested" if given["routes"] else None,
        "Zonings": _zonings(given),
        "Cells kept for each person": None if figures.is_by_trip(summary) else given["top_cells"],
        "Smallest group tested": people_text(given["min_people"]),
        "Shuffles": f"{given['permutations']:,}, seed {given['seed']}",
        "Significance level": f"{given['alpha']:g}",
        "Log-likelihood ratio": ratio_text((summary["strongest"] or {}).get("log_likelihood_ratio", 0.0)),
        "Score, allowing for size": ratio_text(summary["statistic"]) if figures.is_thorough(summary) else None,
        "Critical value": ratio_text(summary["critical_value"]),
        "Significant patterns": f"{summary['significant_patterns']:,}",
        "Projection": summary["crs"],
    }
    return table((name, str(value)) for name, value in rows.items() if value is not None)


def _stop_rule(given: dict[str, Any]) -> str:
    rule = f"over {given['stop_minutes']:g} minutes within {given['stop_radius']:g} m"
    if given["max_gap"] is not None:
        rule += f", with no gap over {given['max_gap']:g} minutes"
    if given.get("max_accuracy") is not None:  # older results have neither filter
        rule += f", without fixes less accurate than {given['max_accuracy']:g} m"
    if given.get("max_speed") is not None:
        rule += f", without jumps faster than {given['max_speed']:g} km/h"
    return rule + (", on compressed tracks" if given["compress"] else "")


def _search(given: dict[str, Any]) -> str:
    if not given["visited"]:
        return given["search"]
    radii_m = [one["radius_m"] for one in given["visited"] if one["cells"] == "discs"]
    parts = ["top cells"] + ["visited cells"] * (len(radii_m) < len(given["visited"]))
    if radii_m:
        parts.append(f"discs of radius {distance_text(min(radii_m))} to {distance_text(max(radii_m))}")
    most_stops = max(one["least_stops"][-1] for one in given["visited"])
    return f"thorough: {', '.join(parts)}" + f"; at least 1 to {most_stops:,} stops in each" * (most_stops > 1)


def _zonings(given: dict[str, Any]) -> str:
    """Files go by their names alone, as a path can name the auditor."""
    zonings, parts = given["zonings"], []
    if sizes := sorted({zoning["size_m"] for zoning in zonings if zoning["cells"] != "zones"}):
        parts.append(f"{given['cells']} cells at {', '.join(f'{size:g}' for size in sizes)} m")
    parts += [PurePath(path).name for path in given["zones"]]
    return f"{len(zonings):,}: {'; '.join(parts)}"
