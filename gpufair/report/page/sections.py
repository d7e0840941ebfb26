"""The parts of the page that depend on the result. They are written here, so that the page reads with scripts off."""

import re
from pathlib import PurePath
from string import ascii_uppercase
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.page.charts import detectable_chart, interval_chart, ratio_text
from gpufair.report.page.map_layers import Layers
from gpufair.report.page.markup import Markup, join, table, tag
from gpufair.report.words import checks, figures, groups, verdict
from gpufair.runtime.text import distance_text, people_text, position_text

HOTSPOT_COLOURS = ("#c8371d", "#0b6fb8", "#0a7d55", "#a3289b", "#9a6700", "#3f4a5a")
DENSITY_COLOURS = ("#e3eaee", "#d5e0e6", "#c5d4dd", "#b3c6d2", "#a0b7c6", "#8ba6b9", "#7393aa")
MODELS = {"bernoulli": "two outcomes", "multinomial": "several classes", "normal": "scores"}


def hotspot_colour(number: int) -> str:
    return HOTSPOT_COLOURS[(number - 1) % len(HOTSPOT_COLOURS)]


def region_label(hotspot: int, position: int) -> str:
    return f"{hotspot}{ascii_uppercase[position]}" if position < len(ascii_uppercase) else f"{hotspot}.{position + 1}"


def density_colours(layers: Layers) -> tuple[str, ...]:
    """Sparse data has few bands, and takes darker ones so as to be seen."""
    bands = len(layers["density"])
    return DENSITY_COLOURS[(len(DENSITY_COLOURS) - bands + 1) // 2 :][:bands]


def title(summary: Summary) -> str:
    if summary["verdict"] == "unfair":
        return "The model\N{RIGHT SINGLE QUOTATION MARK}s results differ with where people spend time"
    return "No evidence that results differ with where people spend time"


def lead(summary: Summary) -> Markup:
    """The short answer."""
    hotspots = figures.shown_hotspots(summary)
    context, ruled_out = verdict.compared(summary), ""
    if summary["verdict"] == "no_evidence":
        answer, ruled_out = verdict.NO_PROOF, checks.detectable_sentence(summary)
        context += "" if figures.is_thorough(summary) else f" {verdict.SEARCH_FURTHER}"
    elif hotspots:
        opening = "In the strongest hotspot, " if len(hotspots) > 1 else ""
        people = people_text(hotspots[0]["people"])
        answer = f"{opening}{people} {_doings(hotspots[0])}. {groups.contrast_sentence(summary, hotspots[0])}"
        if checks.explains_most(summary, hotspots[0], "activity"):
            answer += " But their amount of data predicts most of that gap, so it may not be the place."
        context += " A gap that was searched for tends to be overstated."
    else:
        answer = groups.strongest_sentence(summary)
    warnings = len(summary["warnings"])
    caution = tag("a", f"Read {figures.count(warnings, 'warning')} before relying on this result.", href="#data")
    return join(
        tag("p", answer, class_="lead"),
        [tag("p", _with_flags(sentence), class_="warning") for sentence in verdict.cautions(summary)],
        [tag("p", _with_flags(sentence)) for sentence in verdict.conclusions(summary)],
        tag("p", ruled_out) if ruled_out else None,
        tag("p", context, " ", caution if warnings else None, class_="soft"),
    )


def _doings(hotspot: figures.Group) -> str:
    regions = hotspot["regions"]
    if len({groups.condition_verb(region) for region in regions}) > 1:
        return groups.doings(hotspot, [f"area {region_label(hotspot['number'], at)}" for at in range(len(regions))])
    each = "" if groups.is_plain(hotspot) else "each of "
    where = {1: "one area", 2: f"{each}the same two places"}.get(len(regions), f"{each}the same {len(regions)} places")
    return f"{groups.condition_verb(regions[0])} in {where}"


def key_figures(summary: Summary) -> Markup:
    values = {
        "People audited": f"{summary['people']:,}",
        "p-value": figures.p_text(summary["p_value"]),
        "Hotspots": f"{len(summary['hotspots']):,}",
        "Significant patterns": f"{summary['significant_patterns']:,}",
    }
    return join(tag("div", tag("dt", name), tag("dd", value)) for name, value in values.items())


def cards(summary: Summary) -> Markup:
    hotspots = figures.shown_hotspots(summary)
    hidden = groups.hidden_sentence(summary)
    if hotspots:
        caveat = groups.hotspot_caveat(summary)
        note = f"Brackets give 95% intervals, which do not allow for the search. {caveat} {hidden}"
        return join([_card(summary, hotspot) for hotspot in hotspots], tag("p", note, class_="note"))
    heading = "No hotspot to show" if summary["verdict"] == "unfair" else "No hotspot"
    card = tag("article", tag("h3", heading), tag("p", groups.strongest_sentence(summary), " ", hidden), class_="card")
    return join(_detectable_card(summary), card)


def _detectable_card(summary: Summary) -> Markup | None:
    if summary["verdict"] == "unfair" or all(one["gap"] is None for one in summary["detectable"]):
        return None
    unit = "" if summary["model"] == "normal" else ", in points,"
    return tag(
        "article",
        tag("h3", "What this rules out"),
        tag("p", f"The gap in the {checks.detectable_measure(summary)}{unit} that is found four times in five:"),
        detectable_chart(summary),
        tag(
            "p",
            "For a group that the search tested. One that matches no tested group needs more. "
            "A dash: no gap would do, or that side was not tested.",
            class_="note",
        ),
        class_="card",
    )


def shared_results(summary: Summary) -> str:
    return _with_flags(checks.households_caveat(summary)) or (
        "Households were taken into account. People who share a result for another reason, such as one employer's "
        "decision, can still make chance pass for a finding."
    )


def density_legend(layers: Layers | None) -> Markup:
    if layers is None:
        return Markup()
    bands = zip(layers["density"], density_colours(layers), strict=True)
    return join(
        tag("span", f"People who stop in each {distance_text(layers['square_m'])} square"),
        tag("ol", [tag("li", f"{band['fewest']:,}+", style=f"--shade:{colour}") for band, colour in bands]),
    )


def scale_choices(layers: Layers | None) -> Markup:
    choices = []
    for position, scale in enumerate(layers["scales"] if layers else []):
        box = tag("input", type="checkbox", value=position, disabled=None if scale["cells"] else "", autocomplete="off")
        choices.append(tag("label", box, scale["label"], tag("small", f"{scale['patterns']:,}")))
    return join(choices)


def left_off(layers: Layers | None) -> str:
    cells = sum(scale["left_off"] for scale in layers["scales"]) if layers else 0
    return f"To keep the page small, the {cells:,} least covered cells are not drawn." if cells else ""


def data_left_out(summary: Summary) -> Markup:
    dropped = [(cause.replace("_", " ").capitalize(), f"{count:,}") for cause, count in summary["dropped"].items()]
    warnings, notices = (verdict.shown_messages(summary[key]) for key in ("warnings", "notices"))
    return join(
        [tag("p", tag("strong", "Warning. "), warning, class_="warning") for warning in warnings],
        tag("div", table(dropped), class_="counts") if dropped else tag("p", "No row and no person was left out."),
        tag("h3", "Choices made in this run") if notices else None,
        tag("ul", [tag("li", notice) for notice in notices], class_="soft") if notices else None,
    )


def parameters(summary: Summary) -> Markup:
    given = summary["parameters"]
    rows = {
        "Movement data": {"fixes": "GPS fixes", "checkins": "check-ins"}.get(given["kind"], given["kind"]),
        "Compared": f"{given['measure']} (metric: {given['metric']})",
        "Model": f"{summary['model']} ({MODELS[summary['model']]})",
        "Direction": "lower and higher" if given["direction"] == "both" else given["direction"],
        "Held alike": " and ".join(given["given"]) or None,
        "Strata": given["strata"] and f"{given['strata']:,}",
        "Households": given["households"] and f"{given['households']:,}",
        "Tolerance": given["tolerance"],
        "A stop": _stop_rule(given) if given["kind"] == "fixes" else None,
        "Time zone": given["timezone"],
        "Search": _search(given),
        "Zonings": _zonings(given),
        "Cells kept for each person": given["top_cells"],
        "Smallest group tested": people_text(given["min_people"]),
        "Shuffles": f"{given['permutations']:,}, seed {given['seed']}",
        "Significance level": f"{given['alpha']:g}",
        "Log-likelihood ratio": ratio_text((summary["strongest"] or {}).get("log_likelihood_ratio", 0.0)),
        "Score, allowing for size": ratio_text(summary["statistic"]) if figures.is_thorough(summary) else None,
        "Threshold": ratio_text(summary["critical_value"]),
        "Projection": summary["crs"],
    }
    return table((name, str(value)) for name, value in rows.items() if value is not None)


def _card(summary: Summary, hotspot: figures.Group) -> Markup:
    number, regions = hotspot["number"], hotspot["regions"]
    where = {1: "this", 2: "both of these"}.get(len(regions), "all of these")
    gap = figures.value_texts(summary, hotspot, abs(hotspot["gap"]))[0].replace("%", " points")
    gap_name = "Gap to everyone else" if "expected" in hotspot else "Gap"
    facts = {
        gap_name: f"{gap} {'higher' if hotspot['gap'] > 0 else 'lower'}",
        "Ratio": None if hotspot["ratio"] is None else f"{hotspot['ratio']:,.2f}",
        "Its pattern's p": figures.p_text(hotspot["p_value"]),
    }
    if "within_tolerance" in hotspot:
        facts[f"Tolerance {summary['parameters']['tolerance']:g}"] = (
            "within" if hotspot["within_tolerance"] else "outside"
        )
    measure = figures.measure_of(summary, hotspot)
    return tag(
        "article",
        tag("header", tag("h3", f"Hotspot {number}"), tag("button", "Show on map", type="button", data_hotspot=number)),
        tag("p", tag("strong", people_text(hotspot["people"])), f" do {where}:"),
        tag("ul", [_region(region_label(number, at), region) for at, region in enumerate(regions)], class_="regions"),
        tag("h4", measure[0].upper() + measure[1:]),
        interval_chart(summary, hotspot),
        tag("dl", [tag("div", tag("dt", name), tag("dd", value)) for name, value in facts.items() if value]),
        tag("p", other_rate, class_="aside") if (other_rate := groups.both_rates_sentence(summary, hotspot)) else None,
        _other_explanations(summary, hotspot),
        class_="card hotspot",
        style=f"--hotspot:{hotspot_colour(number)}",
    )


def _other_explanations(summary: Summary, hotspot: figures.Group) -> Markup | None:
    if "median_stops_inside" not in hotspot:
        return None
    expected = (hotspot[f"expected_from_{factor}"] for factor in checks.FACTORS)
    by_activity, by_home = figures.value_texts(summary, hotspot, *expected)
    rows = {
        "Their stops (median)": f"{hotspot['median_stops_inside']:,g}",
        "Everyone else's stops": f"{hotspot['median_stops_outside']:,g}",
        "Their amount of data predicts": by_activity,
        "Where they live predicts": by_home,
    }
    remarks = [checks.explanation(summary, hotspot, factor) for factor in checks.FACTORS]
    return join(
        tag("h4", "Could it be something else?"),
        tag("div", table(rows.items()), class_="counts"),
        [tag("p", _with_flags(remark), class_="remark") for remark in remarks if remark],
    )


def _region(label: str, region: figures.Region) -> Markup:
    area_m2 = region["area_m2"]
    area = f"{area_m2 / 1e6:,.2f} km²" if area_m2 >= 1e5 else f"{area_m2:,} m²"
    place = f"in {region['name']}" if region["name"] else f"around {position_text(region['lon'], region['lat'])}"
    condition = tag("em", groups.condition_verb(region).capitalize(), tag("small", area))
    return tag("li", tag("b", label), tag("span", condition, " ", place))


def _with_flags(text: str) -> Markup:
    """So that no line ends within an option."""
    parts = re.split(r"(--\w+ [\w=]+)", text)
    return join(tag("code", part) if at % 2 else part for at, part in enumerate(parts))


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
