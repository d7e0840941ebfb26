"""What stands beside the map: a card for each hotspot, or for what "no evidence" rules out."""

from gpufair.report.folder import Summary
from gpufair.report.page.charts import detectable_chart, interval_chart
from gpufair.report.page.markup import Markup, join, tag
from gpufair.report.page.opening import gap_figure
from gpufair.report.page.palette import hotspot_colour, region_labels
from gpufair.report.words import checks, disparity, figures, groups, places
from gpufair.report.words.figures import Group, Region
from gpufair.runtime.text import people_text, position_text


def cards(summary: Summary) -> Markup:
    hotspots = [_hotspot_card(summary, hotspot) for hotspot in figures.shown_hotspots(summary)]
    if summary["verdict"] == "unfair":
        return join(_activity_card(summary), hotspots)
    strongest = tag("article", tag("h3", "No hotspot"), tag("p", groups.strongest_sentence(summary)), class_="card")
    return join(_detectable_card(summary), strongest)


def cards_note(summary: Summary) -> str:
    hidden = groups.hidden_sentence(summary)
    if not figures.shown_hotspots(summary):
        return hidden
    return f"{groups.hotspot_caveat(summary)} Brackets give 95% intervals that do not allow for the search. {hidden}"


def _activity_card(summary: Summary) -> Markup | None:
    split = disparity.activity_split(summary)
    if split is None or not figures.is_shown(summary, split):
        return None
    rows = [
        (f"{split['least_stops']:,} or more stops", split["inside"], None, "inside"),
        ("Fewer stops", split["outside"], None, "outside"),
    ]
    who = tag("strong", people_text(split["people"])), f" have {split['least_stops']:,} or more stops, anywhere."
    measure = tag("h4", _capital(figures.measure_of(summary, split)))
    return tag(
        "article",
        tag("div", tag("h3", "The amount of data"), tag("p", who)),
        tag("div", measure, interval_chart(summary, split, rows), class_="gaps"),
        class_="card hotspot",
        style="--hotspot:var(--verdict)",
    )


def _detectable_card(summary: Summary) -> Markup | None:
    if all(one["gap"] is None for one in summary["detectable"]):
        return None
    unit = "" if summary["model"] == "normal" else ", in points,"
    return tag(
        "article",
        tag("h3", "What would have been found"),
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


def _hotspot_card(summary: Summary, hotspot: Group) -> Markup:
    number, regions = hotspot["number"], hotspot["regions"]
    labels = region_labels(hotspot)
    who = {1: "who:", 2: "who do both of these:"}.get(len(regions), "who do all of these:")
    rows = [
        ("In the hotspot", hotspot["inside"], hotspot["inside_interval"], "inside"),
        ("Everyone else", hotspot["outside"], hotspot["outside_interval"], "outside"),
    ]
    if "expected" in hotspot:
        rows.insert(1, ("Expected from the controls", hotspot["expected"], None, "outside"))
    asides = [groups.both_rates_sentence(summary, hotspot), groups.tolerance_sentence(summary, hotspot)]
    if groups.is_held_out(hotspot):
        asides.insert(0, groups.doubt_sentence(hotspot))
    people = tag(
        "div",
        tag("header", tag("h3", f"Hotspot {number}"), tag("button", "Show on map", type="button", data_hotspot=number)),
        tag("p", tag("strong", figures.size_of_group(hotspot)), f" {who}"),
        tag("ul", [_region(summary, *pair) for pair in zip(labels, regions, strict=True)], class_="regions"),
    )
    gaps = tag(
        "div",
        tag("h4", _capital(figures.measure_of(summary, hotspot))),
        tag("dl", gap_figure(summary, hotspot)),
        interval_chart(summary, hotspot, rows),
        [tag("p", aside, class_="aside") for aside in asides if aside],
        class_="gaps",
    )
    style = f"--hotspot:{hotspot_colour(number)}"
    return tag("article", people, gaps, _other_explanations(summary, hotspot), class_="card hotspot", style=style)


def _region(summary: Summary, label: str, region: Region) -> Markup:
    verb, size = places.condition_verb(summary, region), places.size_text(region)
    details = [places.walk_text(region), position_text(region["lon"], region["lat"])]
    if region["name"]:
        text, details = places.zones_text(region), [_capital(size.removeprefix("of ")), *details]
    else:
        text = f"an area {size}, {places.location_text(region)}"
    small = tag("small", " \N{MIDDLE DOT} ".join(filter(None, details)))
    hours = join(",", tag("em", when)) if (when := places.hours_text(region)) else None
    words = tag("span", tag("em", verb), f" {text}", hours, small)
    return tag("li", tag("b", label), words)


def _other_explanations(summary: Summary, hotspot: Group) -> Markup | None:
    lines = []
    for factor in checks.FACTORS:
        if (share := checks.predicted_share(summary, hotspot, factor)) is None:
            continue
        part = "almost none" if share < checks.SLIGHT_SHARE else f"about {share:.0%}"
        part = "all or nearly all" if share >= 1 - checks.SLIGHT_SHARE else part
        text = f"{checks.factor_name(summary, factor)} predicts {'none' if share <= 0 else part} of this gap."
        inside, outside = hotspot["median_stops_inside"], hotspot["median_stops_outside"]
        if factor == "activity" and inside != outside:
            text += f" Their median number of stops is {inside:,g}, and everyone else's {outside:,g}."
        lines.append(tag("p", text, class_="remark" if share > 0.5 else "aside"))
    return tag("div", tag("h4", "Could it be something else?"), lines) if lines else None


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
