"""The verdict on a tolerance, and the gaps that no tested group exceeds."""

import math
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.words.figures import gap_texts, listed

SHOWN_BOUNDS = 3


def tolerance_sentence(summary: Summary) -> str:
    verdict, test = summary.get("tolerance_verdict"), summary.get("tolerance_test", {})
    if verdict is None:
        return ""
    allowed = _allowed(summary)
    if verdict == "exceeded":
        excess = test["excess"]
        if excess["least_gap"] is not None:
            sure = f"its true {_gap_name(summary)} is at least {_rounded_down(summary, excess['least_gap'])}"
        else:
            others = "comparable people's" if summary["parameters"]["strata"] else "everyone else's"
            ratio = _ratio(excess["most_ratio"], up=True)
            sure = f"the lower of its true value and {others} is at most {ratio} times the higher"
        sentence = (
            f"The tolerance ({allowed}) is exceeded. One tested group has {excess['people']:,} people, and {sure}, "
            f"with {_confidence(summary)} confidence and allowing for the whole search."
        )
        if summary["verdict"] != "unfair":
            sentence += " The audit's own test missed this, as the test of a tolerance also takes wider districts."
    elif verdict == "within":
        sentence = (
            f"Every tested group that holds at least {test['within_from']:,} people and leaves out as many is within "
            f"the tolerance ({allowed}), with {_confidence(summary)} confidence. Other groups may not be."
        )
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
    parts = [f"{_bound(summary, one)} from {one['people']:,} people" for one in others]
    return f"{sentence} The bound is {listed(parts)}." if parts else sentence


def _bound(summary: Summary, bound: dict[str, Any]) -> str:
    ratio = f" (ratio {_ratio(bound['ratio'], up=False)})" if bound["ratio"] else ""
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
