"""The checks that an audit makes unasked: other explanations, and what could have been found."""

from gpufair.report.folder import Summary
from gpufair.report.words.disparity import activity_split
from gpufair.report.words.figures import Group, class_rate, gap_texts, is_by_trip, listed, shown_hotspots
from gpufair.report.words.places import is_home, knows_homes

SHARED_RESULTS = (
    "The p-value takes each person's result to be their own. If households share one, chance can pass for a "
    "finding. Name any households with --columns household=NAME."
)
SIZES_IN_WORDS = 3
SLIGHT_SHARE = 0.05  # of a gap
FACTORS = ("activity", "home")


def households_caveat(summary: Summary) -> str:
    named = "household" in summary["parameters"].get("audited_columns", {})
    return "" if named or is_by_trip(summary) else SHARED_RESULTS


def factor_name(summary: Summary, factor: str) -> str:
    if factor == "activity":
        return "Their amount of data"
    return "Where they live" if knows_homes(summary) else "Their most visited place"


def predicted_share(summary: Summary, hotspot: Group, factor: str) -> float | None:
    """The part of the hotspot's gap that a factor predicts. None if it was held alike, or says nothing new."""
    if factor == "home" and any(map(is_home, hotspot["regions"])):
        return None
    if f"share_from_{factor}" in hotspot:
        return hotspot[f"share_from_{factor}"]
    # Older results have only what the factor predicts, with no control.
    expected = hotspot.get(f"expected_from_{factor}")
    if expected is None or not hotspot["gap"] or "expected" in hotspot:
        return None
    everyone = hotspot["outside"] + hotspot["gap"] * hotspot["people"] / summary["people"]
    return (expected - everyone) / (hotspot["inside"] - everyone)


def explanation(summary: Summary, hotspot: Group, factor: str) -> str:
    """Said if it predicts most of the gap or, where the amount of data is the story, any of it."""
    share = predicted_share(summary, hotspot, factor) or 0
    if share > 0.5:
        return f"{factor_name(summary, factor)} predicts most of this gap."
    if factor == "activity" and activity_split(summary) and share >= SLIGHT_SHARE:
        return f"{factor_name(summary, factor)} predicts about {share:.0%} of this gap."
    return ""


def explanation_advice(summary: Summary) -> str:
    hotspots = shown_hotspots(summary)
    factors = [factor for factor in FACTORS if any(explanation(summary, one, factor) for one in hotspots)]
    if not factors or (factors == ["activity"] and activity_split(summary)):  # whose own sentence says so
        return ""
    names = listed([factor_name(summary, factor).lower() for factor in factors])
    return f"To test for a gap beyond {names}, audit again with {' '.join(f'--given {one}' for one in factors)}."


def detectable_measure(summary: Summary) -> str:
    label = summary["detectable"][0].get("class")
    return summary["parameters"]["measure"] if label is None else class_rate(summary, label)


def detectable_sentence(summary: Summary) -> str:
    if not (records := summary.get("detectable")):  # older results do not have it
        return ""
    possible = [one for one in records if one["gap"] is not None]
    if not possible:
        return f"No gap would reliably have been found in a group of up to {records[-1]['people']:,} people."
    possible = [one for one in possible if None not in (one["lower"], one["higher"])] or possible
    chosen = possible[:: 2 if len(possible) > SIZES_IN_WORDS else 1][:SIZES_IN_WORDS]
    unit, parts = "" if summary["model"] == "normal" else " points", []
    for one in chosen:
        side = " higher" if one["lower"] is None else " lower" if one["higher"] is None else ""
        parts.append(f"{gap_texts(summary, one['gap'])[0]}{unit}{side} with {one['people']:,} people")
    measure = f" in its {detectable_measure(summary)}" if "class" in records[0] else ""
    return (
        f"To be found four times in five, a tested group would have needed a gap{measure} of {listed(parts, 'or')}; "
        "a group that matches no tested one needs more."
    )
