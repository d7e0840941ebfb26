"""Who a hotspot or pattern holds, and how their results differ."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import (
    FEWEST_SHOWN,
    Group,
    Region,
    count,
    is_shown,
    listed,
    measure_of,
    shown_hotspots,
    value_texts,
)
from gpufair.runtime.text import people_text, position_text

OVERSTATED = (
    "Each hotspot was adjusted to make its gap stand out, so the gap tends to be overstated by that search, while "
    "unaffected people inside it narrow the gap. The verdict and the p-values come from the test alone."
)
HOME_RULES = {"checkins": "check in on the most days", "points": "have the most points"}
COUNTED_ONCE = "Someone who fits several hotspots is counted only in the first of them."


def hotspot_caveat(summary: Summary) -> str:
    caveat = f"{COUNTED_ONCE} {OVERSTATED}" if len(summary["hotspots"]) > 1 else OVERSTATED
    if any(is_home(region) for hotspot in shown_hotspots(summary) for region in hotspot["regions"]):
        rule = HOME_RULES.get(summary["parameters"]["kind"], "spend the most time")
        caveat += f" Homes are estimated: people are taken to live where they {rule}."
    return caveat


def is_home(region: Region) -> bool:
    return region.get("condition") == "lives"  # in older results every region asks for one stop


def is_plain(hotspot: Group) -> bool:
    return all(region.get("least_stops", 1) == 1 for region in hotspot["regions"])


def condition_verb(region: Region) -> str:
    """What a hotspot's people do in a region."""
    if is_home(region):
        return "live"
    return "spend time" if region.get("least_stops", 1) == 1 else f"stop at least {region['least_stops']:,} times"


def condition_label(region: Region) -> str:
    if is_home(region):
        return "live here"
    return "stop here" if region["least_stops"] == 1 else f"{region['least_stops']:,}+ stops here"


def doings(hotspot: Group, places: list[str]) -> str:
    """What the people do in each of these places, which stand for the regions. Home comes first."""
    pairs = sorted(zip(hotspot["regions"], places, strict=True), key=lambda pair: not is_home(pair[0]))
    verbs = [condition_verb(region) for region, _ in pairs]
    if len(set(verbs)) > 1:
        return listed([f"{verb} in {place}" for verb, (_, place) in zip(verbs, pairs, strict=True)])
    where = {1: "in", 2: "in both"}.get(len(places), f"in each of {len(places)} places:")
    return f"{verbs[0]} {where} {listed(places)}"


def hidden_sentence(summary: Summary) -> str:
    hidden = len(summary["hotspots"]) - len(shown_hotspots(summary))
    if not hidden:
        return ""
    return f"Not shown, as fewer than {FEWEST_SHOWN} people are inside or outside: {count(hidden, 'hotspot')}."


def hotspot_sentence(summary: Summary, hotspot: Group) -> str:
    places = [region_text(region) for region in hotspot["regions"]]
    return f"{people_text(hotspot['people'])} {doings(hotspot, places)}. {contrast_sentence(summary, hotspot)}"


def both_rates_sentence(summary: Summary, hotspot: Group) -> str:
    """Under equalized odds, the rate that the hotspot's figures are not about."""
    if summary["parameters"]["metric"] != "equalized-odds":
        return ""
    other = "false positive rate" if hotspot["class"] == "true positive" else "true positive rate"
    rates = [hotspot[f"{other.replace(' ', '_')}_{side}"] for side in ("inside", "outside")]
    if None in rates:
        return f"Too few people are behind their {other} to show it."
    inside, outside = value_texts(summary, hotspot, *rates)
    return f"Their {other} is {inside}, against {outside} for everyone else."


def strongest_sentence(summary: Summary) -> str:
    group = summary["strongest"]
    if group is None:
        return "No group of people who share places differs from the rest in a way that was tested."
    if not is_shown(summary, group):
        return f"The strongest group is not shown, as fewer than {FEWEST_SHOWN} people are inside or outside it."
    who = f'who share {count(len(group["cells"]), "cell")} of the zoning "{group["zoning"]}"'
    if "least_stops" in group:
        who = f"with {' and '.join(group['cells'])} ({group['zoning'].rpartition(',')[0]})"
    sentence = f"The strongest group is {people_text(group['people'])} {who}. {contrast_sentence(summary, group)}"
    if summary["verdict"] == "no_evidence":
        sentence += " Among so many groups, chance alone can give such a gap."
    return sentence


def contrast_sentence(summary: Summary, group: Group) -> str:
    inside, outside, expected = value_texts(summary, group, group["inside"], group["outside"], group.get("expected"))
    sentence = f"Their {measure_of(summary, group)} is {inside}, "
    if "expected" in group:
        source = "of comparable people" if summary["parameters"].get("given") else "that their strata predict"
        sentence += f"{relation(group)} the {expected} {source}; for everyone else it is {outside}."
    else:
        sentence += f"{relation(group)} the {outside} for everyone else."
    if "within_tolerance" in group:
        side = "within" if group["within_tolerance"] else "outside"
        # The tolerance is then not held against the gap that was just given, which is that of one class.
        disparity = "disparity over all classes" if "class" in group else "disparity"
        if "people_inside_rate" in group:
            disparity = "wider gap of the two rates"
        sentence += f" The {disparity} is {side} the tolerance of {summary['parameters']['tolerance']:g}."
    return sentence


def relation(group: Group) -> str:
    """With strata, a group is held against what they predict, and may lie on the other side of everyone else."""
    reference = group.get("expected", group["outside"])
    if group["inside"] == reference:
        return "the same as"
    return "higher than" if group["inside"] > reference else "lower than"


def region_text(region: Region) -> str:
    return (
        f'"{region["name"]}"' if region["name"] else f"the area around ({position_text(region['lon'], region['lat'])})"
    )
