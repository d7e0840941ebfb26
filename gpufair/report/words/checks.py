"""The checks that an audit makes unasked: other explanations, and what could have been found."""

from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.words.figures import class_rate, gap_texts, listed

SHARED_RESULTS = (
    "The p-value takes each person's result to be their own. If households share one, chance can pass for a "
    "finding: name them with --columns household=NAME."
)
SIZES_IN_WORDS = 3
FACTORS = {"activity": "Their amount of data", "home": "Where they live"}


def households_caveat(summary: Summary) -> str:
    return "" if "household" in summary["parameters"].get("audited_columns", {}) else SHARED_RESULTS


def explains_most(summary: Summary, hotspot: dict[str, Any], factor: str) -> bool:
    """Whether a factor that was not held alike predicts over half of the hotspot's gap."""
    expected = hotspot.get(f"expected_from_{factor}")
    if expected is None or not hotspot["gap"] or factor in summary["parameters"]["given"]:
        return False
    return (expected - hotspot["outside"]) / hotspot["gap"] > 0.5


def explanation(summary: Summary, hotspot: dict[str, Any], factor: str) -> str:
    if not explains_most(summary, hotspot, factor):
        return ""
    return f"{FACTORS[factor]} predicts most of this gap; --given {factor} tests whether any is left beyond that."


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
