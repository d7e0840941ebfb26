"""What kind of finding it is: a broad disparity, one that follows the amount of data, or one with no outline."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import Group, is_shown, measure_of, value_texts
from gpufair.runtime.text import people_text


def is_broad(summary: Summary) -> bool:
    return bool((summary.get("disparity") or {}).get("broad"))


def activity_split(summary: Summary) -> Group | None:
    """The people with many stops, as a group, if the amount of data predicts most of what was found."""
    split = (summary.get("disparity") or {}).get("activity")
    if split is None:
        return None
    renamed = {"shown_class": "class"}
    return {renamed.get(key, key): value for key, value in split.items() if value is not None}


def activity_sentence(summary: Summary) -> str:
    if (split := activity_split(summary)) is None:
        return ""
    sentence = "The results go with how much data people have"
    if is_shown(summary, split):
        inside, outside = value_texts(summary, split, split["inside"], split["outside"])
        sentence += (
            f": the {measure_of(summary, split)} is {inside} for the {people_text(split['people'])} with "
            f"{split['least_stops']:,} or more stops, and {outside} for the rest"
        )
    beyond = " It predicts at most half of any hotspot's gap." * bool(summary["hotspots"])
    return (
        f"{sentence}. People with more stops are seen in more places, so that looks like a difference by place, and "
        f"no hotspot is drawn for it.{beyond}"
        " To test for a gap beyond the amount of data, audit again with --given activity."
    )


def breadth_sentence(summary: Summary) -> str:
    if not is_broad(summary):
        return ""
    by = "place or hour" if summary["parameters"].get("hours") else "place"
    sentence = f"The disparity is broad: over a quarter of the people are in groups whose results differ by {by}."
    if summary["hotspots"] and summary["disparity"]["patterns_left"]:
        sentence += " Hotspots mark only its strongest parts."
    return sentence


def no_outline_sentence(summary: Summary) -> str:
    if not summary.get("disparity") or summary["hotspots"] or is_broad(summary) or activity_split(summary):
        return ""
    return "No hotspot is drawn, as no outline on the map sets the people of the significant patterns clearly apart."
