"""Numbers as text, and which groups are large enough to be shown."""

import math
from typing import Any

from gpufair.report.folder import Summary
from gpufair.runtime.text import people_text

FEWEST_SHOWN = 5  # people: a smaller cell or group is never drawn or described
Group = dict[str, Any]  # a hotspot or the strongest pattern, as the summary records it
Region = dict[str, Any]


def is_shown(summary: Summary, group: Group) -> bool:
    """Rates are given inside and outside, so both sides must be large enough."""
    if min(group.get("riders", FEWEST_SHOWN), group.get("riders_outside", FEWEST_SHOWN)) < FEWEST_SHOWN:
        return False
    if "people_inside_rate" in group:  # under equalized odds a rate is among the people of one truth
        return min(group["people_inside_rate"], group["people_outside_rate"]) >= FEWEST_SHOWN
    return min(group["people"], summary["people"] - group["people"]) >= FEWEST_SHOWN


def shown_hotspots(summary: Summary) -> list[Group]:
    return [hotspot for hotspot in summary["hotspots"] if is_shown(summary, hotspot)]


def is_thorough(summary: Summary) -> bool:
    return summary.get("search") == "thorough"  # results stored before there was a choice do not say


def is_by_trip(summary: Summary) -> bool:
    return summary["parameters"].get("unit") == "trip"


def size_of_group(group: Group) -> str:
    """Trips are called people here, as in every sentence until `in_its_unit`."""
    return people_text(group["people"]) + (f" by {count(group['riders'], 'rider')}" if "riders" in group else "")


def fewest_shown(summary: Summary) -> str:
    return f"{FEWEST_SHOWN} {'riders' if summary.get('riders') else 'people'}"


def measure_of(summary: Summary, group: Group) -> str:
    return class_rate(summary, group["class"]) if "class" in group else summary["parameters"]["measure"]


def class_rate(summary: Summary, label: str) -> str:
    return f"{label} rate" if summary["parameters"]["metric"] == "equalized-odds" else f'rate of class "{label}"'


def net_gap(group: Group) -> float:
    """To what the controls predict or, with none, to everyone else."""
    return group["inside"] - group.get("expected", group["outside"])


def value_texts(summary: Summary, group: Group, *values: float | None) -> list[str]:
    """Rates as percentages and means as numbers, with enough decimals to show the group's gap."""
    rates = summary["model"] != "normal"
    scale = 100 if rates else 1
    gap = scale * abs(net_gap(group))
    magnitude = math.floor(math.log10(gap)) if gap else 0
    decimals = max(1, -magnitude) if rates else max(0, 2 - magnitude)
    style = f",.{decimals}f" if decimals <= 12 and magnitude <= 15 else ".6g"
    return ["n/a" if value is None else f"{value * scale:{style}}{'%' if rates else ''}" for value in values]


def gap_texts(summary: Summary, *gaps: float) -> list[str]:
    """Rounded up to two figures, in points or in the units of the scores."""
    texts = []
    for gap in gaps:
        gap *= 1 if summary["model"] == "normal" else 100
        unit = 10.0 ** (math.floor(math.log10(gap)) - 1) if gap else 1.0
        texts.append(f"{math.ceil(gap / unit - 1e-9) * unit:,.12g}")
    return texts


def p_text(p_value: float) -> str:
    return f"{p_value:.{2 - math.floor(math.log10(p_value))}f}".rstrip("0").rstrip(".")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(parts: list[str], last_word: str = "and") -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} {last_word} {parts[-1]}"
