"""The verdict on a tolerance, and the gaps that no tested group exceeds."""

import math
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.words.figures import Group, gap_texts, listed, net_gap, shown_hotspots
from gpufair.report.words.groups import reference_name

SHOWN_BOUNDS = 3


def tolerance_sentence(summary: Summary) -> str:
    verdict, test = summary.get("tolerance_verdict"), summary.get("tolerance_test", {})
    if verdict is None:
        return ""
    allowed = _allowed(summary)
    if verdict == "exceeded":
        sentence = (
            f"The tolerance ({allowed}) is exceeded. With {_confidence(summary)} confidence, and allowing for the "
            f"whole search, {_excess(summary, test['excess'])}."
        )
        if summary["verdict"] != "unfair":
            sentence += " The main test missed this. That of a tolerance is separate, and also takes wider districts."
    elif verdict == "within":
        sentence = (
            f"Every tested group that holds at least {test['within_from']:,} people and leaves out as many is within "
            f"the tolerance ({allowed}), with {_confidence(summary)} confidence. Other groups may not be."
        )
        if beyond := [f"hotspot {one['number']}" for one in shown_hotspots(summary) if _is_beyond(summary, one)]:
            sentence += f" As estimated, {listed(beyond)} {'is' if len(beyond) == 1 else 'are'} beyond it."
    else:
        sentence = (
            f"The tolerance ({allowed}) is undecided. The data show neither that a tested group is beyond it, "
            "allowing for the whole search, nor that all are within it."
        )
    return " ".join(filter(None, [sentence, test["note"]]))


def bounds_sentence(summary: Summary) -> str:
    """Left unsaid beside hotspots, unless a tolerance was set."""
    bounds = [one for one in summary.get("gap_bounds", []) if summary["model"] == "normal" or one["gap"] < 1]
    if not bounds or (summary["verdict"] == "unfair" and summary["tolerance_verdict"] is None):
        return ""
    last = len(bounds) - 1
    shown = {math.ceil(last * step / SHOWN_BOUNDS) for step in range(1, SHOWN_BOUNDS + 1)}
    first, *others = (bounds[at] for at in sorted(shown))
    direction = summary["parameters"]["direction"]
    way = "" if direction == "both" else f", towards {direction} values,"
    sentence = (
        f"With {_confidence(summary)} confidence, no tested group that holds at least {first['people']:,} people and "
        f"leaves out as many has a true {_gap_name(summary)}{way} of more than {_bound(summary, first)}."
    )
    if others:
        parts = [f"for {one['people']:,} or more it is {_bound(summary, one)}" for one in others]
        sentence += f" The bound depends on the size: {listed(parts)}."
    return sentence + " A hotspot is drawn after the test, and is no tested group." * bool(summary["hotspots"])


def _excess(summary: Summary, excess: dict[str, Any]) -> str:
    group = f"a tested group of {excess['people']:,} people"
    if any(one["number"] == excess["hotspot"] for one in shown_hotspots(summary)):
        group += f" (mostly in hotspot {excess['hotspot']})"
    gap, direction = excess["least_gap"], excess["direction"]
    if direction is None and gap is not None:
        return f"{group} has a true {_gap_name(summary)} of at least {_rounded_down(summary, gap)}"
    ratio = "" if gap is not None else _ratio(excess["most_ratio"], up=True)
    if direction is None:
        return f"{group} has a true ratio, of the lower rate to the higher, of at most {ratio}"
    others = reference_name(summary, {"expected": None} if summary["parameters"]["strata"] else {})
    subject = f"the {summary['parameters']['measure']} of {group} is"
    if gap is not None:
        return f"{subject} at least {_rounded_down(summary, gap)} {direction} than that of {others}"
    if direction == "lower":
        return f"{subject} at most {ratio} times that of {others}"
    return f"{subject} higher than that of {others}, and the lower over the higher is at most {ratio}"


def _is_beyond(summary: Summary, hotspot: Group) -> bool:
    lower, higher = sorted((hotspot["inside"], hotspot["inside"] - net_gap(hotspot)))
    tolerance, least_ratio = summary["parameters"]["tolerance"], summary["parameters"]["min_ratio"]
    if tolerance is not None and (not hotspot["within_tolerance"] or abs(hotspot["held_out_gap"] or 0) > tolerance):
        return True
    return least_ratio is not None and lower < least_ratio * higher


def _bound(summary: Summary, bound: dict[str, Any]) -> str:
    ratio = f" (and no ratio below {_ratio(bound['ratio'], up=False)})" if bound["ratio"] else ""
    return f"{gap_texts(summary, bound['gap'])[0]}{_unit(summary)}{ratio}"


def _allowed(summary: Summary) -> str:
    gap, ratio = summary["parameters"]["tolerance"], summary["parameters"]["min_ratio"]
    parts = [] if gap is None else [f"a gap of {gap * _scale(summary):.12g}{_unit(summary)}"]
    return " or ".join(parts + ([] if ratio is None else [f"a ratio of {ratio:.12g}"]))


def _gap_name(summary: Summary) -> str:
    parameters = summary["parameters"]
    several = summary["model"] == "multinomial" and parameters["metric"] != "equalized-odds"
    return ("total variation" if several else "gap") + " to comparable people" * bool(parameters["strata"])


def _rounded_down(summary: Summary, gap: float) -> str:
    """To three figures."""
    gap *= _scale(summary)
    unit = 10.0 ** (math.floor(math.log10(gap)) - 2)
    return f"{math.floor(gap / unit) * unit:,.12g}{_unit(summary)}"


def _ratio(ratio: float, *, up: bool) -> str:
    return f"{(math.ceil if up else math.floor)(ratio * 1000) / 1000:g}"


def _confidence(summary: Summary) -> str:
    return f"{100 * (1 - summary['parameters']['alpha']):.10g}%"


def _scale(summary: Summary) -> int:
    return 1 if summary["model"] == "normal" else 100


def _unit(summary: Summary) -> str:
    return "" if summary["model"] == "normal" else " points"
