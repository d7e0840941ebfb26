"""The section on who the hotspots' people are: their profiles, and their predictions against the truth."""

from collections.abc import Sequence
from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.page.markup import Markup, figures_table, join, tag
from gpufair.report.page.palette import hotspot_colour
from gpufair.report.words import profiles
from gpufair.report.words.figures import FEWEST_SHOWN, Group, shown_hotspots

MOST_CLASSES = 6  # in one table; summary.json has them all
TOO_FEW = "Too few people on one side to show this."


def who_they_are(summary: Summary) -> Markup | None:
    hotspots, blocks = shown_hotspots(summary), []
    for column in summary["parameters"]["profile"]:
        tables = [_profile_table(hotspot, hotspot["profile"][column]) for hotspot in hotspots]
        remark = profiles.class_gap_sentence(summary, column) if column in summary["profiles"] else ""
        if hotspots and hotspots[0]["profile"][column]["kind"] == "probability":
            remark = "If these are probabilities of a class, the mean is the share of people estimated to be in it."
        if tables or remark:
            blocks.append(_block(column, remark, tables))
    if any("truth" in hotspot for hotspot in hotspots):
        tables = [_table(hotspot, profiles.truth_rows(hotspot)) for hotspot in hotspots]
        remark = "The truths show how these people turned out, and how often the model was wrong about them."
        if not any("error_rate" in hotspot["truth"] for hotspot in hotspots):
            remark = "The truths show how these people turned out, and how far the predictions were from that."
        blocks.append(_block("Against the truth", remark, tables))
    if not blocks:
        return None
    note = (
        f"{profiles.NO_TEST} Classes are pooled, or left out, so that no count under {FEWEST_SHOWN} can be worked out."
    )
    return tag("section", tag("h2", "Who they are"), tag("p", note, class_="note"), blocks, id="who")


def _block(heading: str, remark: str, tables: list[Markup]) -> Markup:
    words = tag("header", tag("h3", heading), tag("p", remark) if remark else None)
    return tag("div", words, tag("div", tables, class_="tables"), class_="profile")


def _table(hotspot: Group, rows: Sequence[Sequence[str]], note: str = "") -> Markup:
    headings = (f"Hotspot {hotspot['number']}", "Inside", "Everyone else")
    if not rows:
        note = note or TOO_FEW
    style = f"--hotspot:{hotspot_colour(hotspot['number'])}"
    return tag("div", figures_table(headings, rows), tag("p", note, class_="note") if note else None, style=style)


def _profile_table(hotspot: Group, profile: dict[str, Any]) -> Markup:
    if profile["kind"] == "category":
        return _classes_table(hotspot, profile)
    if profile["inside"] is None:
        return _table(hotspot, [])
    rows = [
        ("Mean", *profiles.number_texts(profile["inside"], profile["outside"])),
        ("Median", *profiles.number_texts(profile["median_inside"], profile["median_outside"])),
    ]
    missing = profile.get("missing_inside")
    return _table(hotspot, rows, f"Of its people, {profiles.share_text(missing)} have no value." if missing else "")


def _classes_table(hotspot: Group, profile: dict[str, Any]) -> Markup:
    classes = profile["classes"]
    if len(classes) > MOST_CLASSES + 1:
        named = [one for one in classes if one["name"] is not None]
        kept = sorted(named, key=lambda one: -max(one["inside"], one["outside"]))[:MOST_CLASSES]
        rest = {side: sum(one[side] for one in classes if one not in kept) for side in ("inside", "outside")}
        classes = [*(one for one in classes if one in kept), {"name": None, **rest}]
    rows = [(profiles.class_name(one["name"]), _share(one["inside"]), _share(one["outside"])) for one in classes]
    return _table(
        hotspot, rows, f"Of its people, {profiles.nearly_all_text(profile)}." if "nearly_all" in profile else ""
    )


def _share(share: float) -> Markup:
    return join(tag("span", profiles.share_text(share), class_="share", style=f"--share:{share:.0%}"))
