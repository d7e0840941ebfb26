"""Who a hotspot or pattern holds, and how their results differ."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import (
    Group,
    count,
    fewest_shown,
    is_shown,
    listed,
    measure_of,
    net_gap,
    shown_hotspots,
    size_of_group,
    value_texts,
)
from gpufair.report.words.places import doings, home_rule, is_home, region_text
from gpufair.trajectories.visit_kinds import VisitKind

OVERSTATED = (
    "Each hotspot was adjusted to make its gap stand out, so the gap tends to be overstated by that search, while "
    "unaffected people inside it narrow the gap."
)
HELD_OUT = (
    "A held-out gap is measured on people who played no part in drawing the outline, and is the one to quote. The "
    "other figures include those who did, and the outline was drawn to make them stand out."
)
FELLOW_MEMBERS = (
    "The expected figure also rests on fellow members, so the net gap can be smaller than the held-out gap, which is "
    "to people outside."
)
LIKE_STRATA = "people in like strata"
OVERLAPPING = "A hotspot holds everyone who fits its words, so a person can be in several."
COUNTED_ONCE = "Someone who fits several hotspots is counted only in the first of them."


def hotspot_caveat(summary: Summary) -> str:
    hotspots, sentences = shown_hotspots(summary), []
    if len(summary["hotspots"]) > 1:  # results with no net gap are from before hotspots could overlap
        sentences.append(OVERLAPPING if "net_gap" in summary["hotspots"][0] else COUNTED_ONCE)
    sentences.append(HELD_OUT if any(map(is_held_out, hotspots)) else OVERSTATED)
    if any(map(outgrows_net_gap, hotspots)):
        sentences.append(FELLOW_MEMBERS)
    if any("hours" in region for hotspot in hotspots for region in hotspot["regions"]):
        sentences.append("A visit counts if any part of it falls within the hours, on the local clock.")
    if any(is_home(region) for hotspot in hotspots for region in hotspot["regions"]):
        sentences.append(home_rule(summary))
    return " ".join(filter(None, sentences))


def outgrows_net_gap(hotspot: Group) -> bool:
    return "expected" in hotspot and is_held_out(hotspot) and abs(hotspot["held_out_gap"]) > abs(net_gap(hotspot))


def hidden_sentence(summary: Summary) -> str:
    hidden = len(summary["hotspots"]) - len(shown_hotspots(summary))
    if not hidden:
        return ""
    return f"Not shown, as fewer than {fewest_shown(summary)} are inside or outside: {count(hidden, 'hotspot')}."


def hotspot_sentence(summary: Summary, hotspot: Group) -> str:
    places = [region_text(region) for region in hotspot["regions"]]
    who = f"{size_of_group(hotspot)} {doings(summary, hotspot, places)}."
    if not is_held_out(hotspot):
        return f"{who} {contrast_sentence(summary, hotspot)}"
    return f"{who} {held_out_sentence(summary, hotspot)} {observed_sentence(summary, hotspot)}"


def observed_sentence(summary: Summary, hotspot: Group) -> str:
    """After the held-out gap."""
    return contrast_sentence(summary, hotspot, "In the whole hotspot, the")


def is_held_out(hotspot: Group) -> bool:
    return hotspot.get("held_out_gap") is not None and None not in (hotspot["held_out_interval"] or [None])


def held_out_sentence(summary: Summary, hotspot: Group) -> str:
    gap = hotspot["held_out_gap"]
    sentence = (
        f"Their {measure_of(summary, hotspot)} is {gap_text(summary, hotspot, gap, 'percentage points')} than that of "
        f"{held_out_reference(summary, hotspot)} (held-out gap; 95% interval {interval_text(summary, hotspot)})."
    )
    return f"{sentence} {doubt_sentence(hotspot)}".rstrip()


def held_out_reference(summary: Summary, hotspot: Group) -> str:
    return reference_name(summary, hotspot) + " outside the hotspot" * ("expected" in hotspot)


def doubt_sentence(hotspot: Group) -> str:
    low, high = hotspot["held_out_interval"]
    if (low if net_gap(hotspot) > 0 else -high) > 0:
        return ""
    return "The held-out people do not confirm the gap that this outline was drawn for."


def gap_text(summary: Summary, group: Group, gap: float, points: str = "points") -> str:
    """Such as "12.5 points lower"."""
    size = value_texts(summary, group, abs(gap))[0].replace("%", f" {points}")
    return f"{size} {'higher' if gap > 0 else 'lower'}"


def interval_text(summary: Summary, hotspot: Group) -> str:
    """The held-out gap's, in the gap's own direction unless it spans both."""
    low, high = hotspot["held_out_interval"]
    ends = [text.removesuffix("%") for text in value_texts(summary, hotspot, abs(low), abs(high))]
    if low < 0 < high:
        return f"{ends[0]} lower to {ends[1]} higher"
    return " to ".join(ends if low >= 0 else reversed(ends))


def reference_name(summary: Summary, group: Group) -> str:
    """Those whom a group's gap is to."""
    if "expected" not in group:
        return "everyone else"
    riders = summary.get("riders") or {}
    if riders.get("within_riders") and not riders["singles_pooled"] and not summary["parameters"].get("given"):
        return "the same riders' trips"
    if summary["parameters"].get("given") or riders.get("within_riders"):
        return "comparable people"
    return "people with like predictions" if summary["parameters"]["metric"] == "calibration" else LIKE_STRATA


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
        return f"The strongest group is not shown, as fewer than {fewest_shown(summary)} are inside or outside it."
    who = f'who share {count(len(group["cells"]), "cell")} of the zoning "{group["zoning"]}"'
    if "visits" in group:
        kinds = enumerate(map(VisitKind.from_record, group["visits"]))
        parts = [f"{_visit_text(kind, group)} in {'another' if at else 'one area'}{kind.when}" for at, kind in kinds]
        who = f"with {listed(parts)} ({group['zoning'].partition(', ')[0]})"
    elif "least_stops" in group:
        places = "one area" if len(group["cells"]) == 1 else f"each of {len(group['cells'])} areas"
        who = f"with at least {count(group['least_stops'], 'stop')} in {places} ({group['zoning'].rpartition(',')[0]})"
    sentence = f"The strongest group is {size_of_group(group)} {who}. {contrast_sentence(summary, group)}"
    if summary["verdict"] == "no_evidence":
        return f"{sentence} Among so many groups, chance alone can give such a gap."
    return f"{sentence} It was picked as the most extreme, so its gap tends to be overstated."


def _visit_text(kind: VisitKind, group: Group) -> str:
    return "their " * (kind.event not in ("stop", "passing")) + kind.noun(group["least_stops"])


def contrast_sentence(summary: Summary, group: Group, opening: str = "Their") -> str:
    inside, outside, expected = value_texts(summary, group, group["inside"], group["outside"], group.get("expected"))
    gap = net_gap(group)  # with strata, a group may lie on the other side of everyone else
    relation = "the same as" if gap == 0 else "higher than" if gap > 0 else "lower than"
    sentence = f"{opening} {measure_of(summary, group)} is {inside}, {relation} the "
    if "expected" in group:
        reference = reference_name(summary, group)
        source = "that their strata predict" if reference == LIKE_STRATA else f"expected from {reference}"
        net = gap_text(summary, group, gap).rpartition(" ")[0]
        sentence += f"{expected} {source}, a net gap of {net}; for everyone else it is {outside}."
    else:
        sentence += f"{outside} for everyone else."
    return f"{sentence} {tolerance_sentence(summary, group)}".rstrip()


def tolerance_sentence(summary: Summary, group: Group) -> str:
    if "within_tolerance" not in group:
        return ""
    # The tolerance is then not held against the gap that was just given, which is that of one class.
    disparity = "disparity over all classes" if "class" in group else "net gap" if "expected" in group else "gap"
    if "people_inside_rate" in group:
        disparity = "wider gap of the two rates"
    side = "within" if group["within_tolerance"] else "outside"
    tolerance = summary["parameters"]["tolerance"]
    allowed = f"{tolerance:.12g}" if summary["model"] == "normal" else f"{100 * tolerance:.12g} points"
    return f"As observed, the {disparity} is {side} the tolerance of {allowed}."
