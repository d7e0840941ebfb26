"""Who the people of the hotspots are, and how their predictions compare with the truth."""

import math
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.words.figures import FEWEST_SHOWN, Group, class_rate, listed, shown_hotspots, value_texts
from gpufair.report.words.groups import gap_text

CLEAR_ERRORS = 2.0  # a share of a gap that is within so many standard errors of 0 is noise
NO_TEST = "A profile describes people. It is no test, and does not show why results differ."
TRUTH_NAMES = {
    "true_rate": "True rate",
    "mean_truth": "Mean truth",
    "mean_prediction": "Mean prediction",
    "error_rate": "Error rate",
    "false_positive_rate": "False positive rate",
    "false_negative_rate": "False negative rate",
    "mean_error": "Mean of prediction less truth",
    "mean_absolute_error": "Mean absolute error",
}

Record = dict[str, Any]


def class_name(name: str | None) -> str:
    return "all others" if name is None else name or "no value"


def share_text(share: float) -> str:
    """A share that is neither none nor all is never rounded to one of them."""
    return f"{share:.0%}" if 0.01 <= share <= 0.99 or share in (0, 1) else "under 1%" if share < 0.5 else "over 99%"


def number_texts(*values: float) -> list[str]:
    """To three figures of the largest."""
    largest = max(map(abs, values))
    decimals = max(0, 2 - math.floor(math.log10(largest))) if largest else 0
    return [f"{value:,.{decimals}f}" if decimals <= 9 and largest < 1e15 else f"{value:.3g}" for value in values]


def make_up_sentence(hotspot: Group) -> str:
    """For each column, its mean or the class that stands out most."""
    parts = [f'"{name}" {text}' for name, one in hotspot.get("profile", {}).items() if (text := _make_up(one))]
    return f"Who they are, against everyone else: {'; '.join(parts)}." if parts else ""


def _make_up(profile: Record) -> str:
    if profile["kind"] != "category":
        if profile["inside"] is None:
            return ""
        return "averages {} against {}".format(*number_texts(profile["inside"], profile["outside"]))
    if "nearly_all" in profile:
        return f"is {_value(profile['nearly_all'])} for all, or all but fewer than {FEWEST_SHOWN}"
    named = [one for one in profile["classes"] if one["name"] is not None]
    if not named:
        return ""
    top = max(named, key=lambda one: one["inside"] - one["outside"])
    return f"is {_value(top['name'])} for {share_text(top['inside'])} against {share_text(top['outside'])}"


def _value(name: str) -> str:
    return f'"{name}"' if name else "missing"


def nearly_all_text(profile: Record) -> str:
    return f"all, or all but fewer than {FEWEST_SHOWN}, have {_quoted(profile['nearly_all'])}"


def _quoted(name: str | None) -> str:
    return f'"{name}"' if name else "any other value" if name is None else "no value"


def class_measure(summary: Summary, record: Record) -> str:
    return summary["parameters"]["measure"] if record["class"] is None else class_rate(summary, record["class"])


def class_gap_sentence(summary: Summary, column: str) -> str:
    record = summary["profiles"][column]
    if record["gap"] is None:
        return f'Too few people share the values of "{column}" to compare its classes.'
    values = {one["name"]: one["value"] for one in record["classes"]}
    group = {"inside": values[record["highest"]], "outside": values[record["lowest"]]}
    highest, lowest = value_texts(summary, group, *group.values())
    gap = gap_text(summary, group, record["gap"]).rpartition(" ")[0]
    ends = [f"{highest} for {_quoted(record['highest'])}", f"{lowest} for {_quoted(record['lowest'])}"]
    widest = ", the widest between its larger classes" * (len(values) > 2)
    sentence = f'By "{column}", the {class_measure(summary, record)} is {listed(ends)}: a gap of {gap}{widest}.'
    return f"{sentence} {_accounted_sentence(summary, record, group)}".rstrip()


def _accounted_sentence(summary: Summary, record: Record, group: Group) -> str:
    """The part is of the net gap, if there are controls."""

    def size(value: float) -> str:
        return gap_text(summary, group, value).rpartition(" ")[0] + " the other way" * (value < 0)

    part, gap, sentences = record["gap_from_hotspots"], record["gap"], []
    if record["net_gap"] is not None:
        gap = record["net_gap"]
        sentences.append(f"Net of the controls it is {size(gap)}.")
    if not shown_hotspots(summary) or gap <= 0:
        return " ".join(sentences)
    if gap < CLEAR_ERRORS * record["gap_error"]:
        return " ".join([*sentences, "That is too slight a gap to ask how much of it goes with the hotspots."])
    several = len(summary["hotspots"]) > 1
    alike = "in the same hotspots, or in none" if several else "both inside the hotspot, or both outside"
    if part is None:
        sentences.append("The two classes mix too little to tell how much of this gap hotspots account for.")
        return " ".join(sentences)
    share = "none" if part <= 0 else "all" if part >= gap else share_text(part / gap)
    subject = "the hotspots account" if several else "the hotspot accounts"
    sentences.append(f"Between people who are {alike}, it is {size(gap - part)}, so {subject} for {share} of it.")
    return " ".join(sentences)


def truth_rows(hotspot: Group) -> list[tuple[str, ...]]:
    """Each figure's name, and its value inside and outside."""
    rows = []
    for key, sides in hotspot.get("truth", {}).items():
        values = sides["inside"], sides["outside"]
        texts = [f"{value:.1%}" for value in values] if key.endswith("_rate") else number_texts(*values)
        rows.append((TRUTH_NAMES[key], *texts))
    return rows


def truth_sentence(hotspot: Group) -> str:
    parts = [f"{name.lower()} {inside} against {outside}" for name, inside, outside in truth_rows(hotspot)]
    return f"By the truths, against everyone else: {', '.join(parts)}." if parts else ""
