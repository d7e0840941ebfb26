"""The top of the page: the finding in a few sentences, its key figures, and what was audited."""

import re

from gpufair.report.folder import Summary
from gpufair.report.page.markup import Markup, join, tag, with_flags
from gpufair.report.page.palette import region_labels
from gpufair.report.words import checks, control, disparity, figures, groups, places, verdict
from gpufair.report.words.coverage import coverage_sentence
from gpufair.report.words.figures import Group
from gpufair.report.words.profiles import share_text
from gpufair.report.words.riders import question_sentence
from gpufair.report.words.tolerance import bounds_sentence, tolerance_sentence
from gpufair.report.words.units import in_its_unit
from gpufair.runtime.text import people_text

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_FLAG = re.compile(r"(?<![\w-])--[a-z]")


def standing(summary: Summary) -> str:
    """The verdict, unless the control was too poor for it to be a finding."""
    return "inconclusive" if control.leaks(summary) else summary["verdict"]


def title(summary: Summary) -> str:
    text = verdict.headline(summary).removeprefix("Unfair: ").removeprefix("Inconclusive: ").removesuffix(".")
    text = text.replace("the places where", "where").replace("'", "\N{RIGHT SINGLE QUOTATION MARK}")
    return in_its_unit(summary)(text[0].upper() + text[1:])


def lead(summary: Summary) -> Markup:
    """The short answer, for the model's owner. What asks for a flag is left to `advice`."""
    answers = [_for_owner(text) for text in verdict.kind_of_finding(summary)]
    hotspots, further = figures.shown_hotspots(summary), verdict.conclusions(summary)
    further = [text for text in further if text != later_bounds(summary)]
    if summary["verdict"] == "no_evidence":
        answers, further = [verdict.NO_PROOF], [checks.detectable_sentence(summary), *further]
        if summary["tolerance_verdict"] == "exceeded":
            further.remove(finding := tolerance_sentence(summary))
            answers = [_for_owner(finding)]
        if not figures.is_thorough(summary):
            further.append("This was the paper's search, which misses many biases that the thorough one finds.")
    elif hotspots:
        answers.append(_first_hotspot(summary, hotspots))
        if groups.is_held_out(hotspots[0]):
            why = f" {groups.FELLOW_MEMBERS}" * groups.outgrows_net_gap(hotspots[0])
            further.insert(0, groups.observed_sentence(summary, hotspots[0]) + why)
    elif not disparity.activity_split(summary) and not control.leaks(summary):
        further = [groups.strongest_sentence(summary), *further]
    return join(
        [tag("p", answer, class_="lead") for answer in answers],
        [tag("p", _for_owner(caution), class_="warning") for caution in verdict.cautions(summary)],
        [tag("p", _for_owner(text)) for text in further if text],
    )


def later_bounds(summary: Summary) -> str:
    """Beside a finding, the largest gaps that are possible are a detail."""
    return bounds_sentence(summary) if summary["verdict"] == "unfair" else ""


def scope(summary: Summary) -> Markup:
    """All that defined the audit."""
    households = summary["parameters"]["households"]
    shuffled = f" Results were shuffled by whole households, of which there are {households:,}." if households else ""
    warnings = figures.count(len(summary["warnings"]), "warning")
    link = tag("a", f"Read {warnings} before relying on this result.", href="#data")
    return join(
        tag("strong", "What was audited. "),
        verdict.compared(summary),
        f" {_for_owner(question_sentence(summary))} " if figures.is_by_trip(summary) else f"{shuffled} ",
        link if summary["warnings"] else None,
    )


def key_figures(summary: Summary) -> Markup:
    parts = []
    if (split := disparity.activity_split(summary)) and figures.is_shown(summary, split):
        name = f"People with {split['least_stops']:,} or more stops: gap to the rest"
        gap = groups.gap_text(summary, split, split["inside"] - split["outside"])
        parts.append(_figure(name, gap, "As observed", style="gap"))
    elif hotspots := figures.shown_hotspots(summary):
        parts.append(gap_figure(summary, hotspots[0], f"Hotspot {hotspots[0]['number']}: "))
    parts.append(_figure("People audited", f"{summary['people']:,}"))
    if not control.leaks(summary):  # or a small p-value shows only the leak
        parts.append(_figure("p-value", figures.p_text(summary["p_value"])))
    if summary["tolerance_verdict"] == "within":
        parts.append(_figure("Tolerance", "Within", f"From {people_text(summary['tolerance_test']['within_from'])}"))
    elif summary["tolerance_verdict"]:
        parts.append(_figure("Tolerance", summary["tolerance_verdict"].capitalize()))
    if coverage_sentence(summary):
        parts.append(_figure("Could be placed", share_text(summary["coverage"]["share"])))
    return join(parts)


def gap_figure(summary: Summary, hotspot: Group, prefix: str = "") -> Markup:
    """The figure to quote: held out where that could be done, and net of any controls."""
    name = f"{'net ' * ('expected' in hotspot)}gap to {groups.reference_name(summary, hotspot)}"
    gap, notes = (
        groups.gap_text(summary, hotspot, figures.net_gap(hotspot)),
        ["As observed, which tends to overstate it"],
    )
    if groups.is_held_out(hotspot):
        notes = [f"Held out; 95% interval {groups.interval_text(summary, hotspot)}"]
        notes += [f"Net gap to what is expected: {gap}"] * ("expected" in hotspot)
        name = f"gap to {groups.held_out_reference(summary, hotspot)}"
        gap = groups.gap_text(summary, hotspot, hotspot["held_out_gap"])
    return _figure(prefix + name if prefix else name.capitalize(), gap, *notes, style="gap")


def _figure(name: str, value: str, *notes: str, style: str | None = None) -> Markup:
    return tag("div", tag("dt", name), tag("dd", value, [tag("small", note) for note in notes]), class_=style)


def advice(summary: Summary) -> Markup | None:
    """What the auditor might run next."""
    texts = [*verdict.cautions(summary), *verdict.kind_of_finding(summary), *verdict.conclusions(summary)]
    texts.append(question_sentence(summary))
    steps = [sentence for text in texts for sentence in _SENTENCE_END.split(text)[1:] if _FLAG.search(sentence)]
    steps.append(checks.explanation_advice(summary))
    if summary["verdict"] == "unfair":
        steps.append(checks.households_caveat(summary))
    elif not figures.is_thorough(summary):
        steps.append(verdict.SEARCH_FURTHER)
    if not any(steps):
        return None
    return join(tag("h3", "What to try next"), tag("ul", [tag("li", with_flags(step)) for step in steps if step]))


def _for_owner(text: str) -> str:
    first, *others = _SENTENCE_END.split(text)
    return " ".join([first, *(sentence for sentence in others if not _FLAG.search(sentence))])


def _first_hotspot(summary: Summary, hotspots: list[Group]) -> str:
    first, areas = hotspots[0], []
    for label, region in zip(region_labels(first), first["regions"], strict=True):
        if region["name"]:
            areas.append(places.zones_text(region))
        else:
            where = f", {places.location_text(region)}" if places.is_named(region) else ""
            areas.append(f"area {label} ({places.size_text(region).removeprefix('of ')}{where})")
    opening = f"In the first of {len(hotspots)} hotspots, " if len(hotspots) > 1 else ""
    if not opening and verdict.kind_of_finding(summary):
        opening = "In the one hotspot, "
    sentences = [f"{opening}{figures.size_of_group(first)} {places.doings(summary, first, areas)}."]
    held_out = groups.is_held_out(first)
    sentences.append((groups.held_out_sentence if held_out else groups.contrast_sentence)(summary, first))
    return " ".join(filter(None, [*sentences, checks.explanation(summary, first, "activity")]))
