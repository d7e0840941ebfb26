"""A result in plain words. The terminal, the notebook and the page all say the same sentences."""

import math
import re
from typing import Any

from gpufair.outcomes.strata import GIVEN_WORDS
from gpufair.report import check_wording
from gpufair.report.check_wording import listed
from gpufair.report.folder import Summary
from gpufair.runtime.text import people_text, position_text

FEWEST_SHOWN = 5  # people: a smaller cell or group is never drawn or described
OVERSTATED = (
    "Each hotspot was adjusted to make its gap stand out, so the gap tends to be overstated by that search, while "
    "unaffected people inside it narrow the gap. The verdict and the p-values come from the test alone."
)
HOME_RULES = {"checkins": "check in on the most days", "points": "have the most points"}
COUNTED_ONCE = "Someone who fits several hotspots is counted only in the first of them."
NO_PROOF = (
    "This does not prove that people are treated alike: a small gap, or one that touches few people, can go unseen."
)
SEARCH_FURTHER = (
    "This was the paper's search, which misses many biases that --search thorough finds. If you run both, report both."
)
EXTENT_NOTICE = "The stops lie within"  # its bounds are the outermost people's own stops
FOLDERS = re.compile(r"""(?<![^\s'"(\[=])(?:/|[A-Za-z]:\\)(?:[^/\\'"():;,]+[/\\])+""")  # of an absolute path

Group = dict[str, Any]  # a hotspot or the strongest pattern, as the summary records it
Region = dict[str, Any]


def describe(summary: Summary) -> str:
    lines = [headline(summary), evidence(summary), compared(summary)]
    shown = shown_hotspots(summary)
    for hotspot in shown:
        others = [check_wording.explanation(summary, hotspot, factor) for factor in check_wording.FACTORS]
        sentences = [hotspot_sentence(summary, hotspot), both_rates_sentence(summary, hotspot), *others]
        lines.append(f"Hotspot {hotspot['number']}: {' '.join(filter(None, sentences))}")
    lines += [hotspot_caveat(summary) if shown else strongest_sentence(summary), hidden_sentence(summary)]
    if summary["verdict"] == "no_evidence":
        lines += [check_wording.detectable_sentence(summary), no_proof(summary)]
    else:
        lines.append(check_wording.households_caveat(summary))
    return "\n".join(line for line in lines if line)


def is_thorough(summary: Summary) -> bool:
    return summary.get("search") == "thorough"  # results stored before there was a choice do not say


def no_proof(summary: Summary) -> str:
    return NO_PROOF if is_thorough(summary) else f"{NO_PROOF} {SEARCH_FURTHER}"


def headline(summary: Summary) -> str:
    if summary["verdict"] == "unfair":
        return "Unfair: the model's results differ with the places where people spend time."
    return "No evidence that the model's results differ with the places where people spend time."


def evidence(summary: Summary) -> str:
    parameters = summary["parameters"]
    shuffles = len(summary["null_maxima"])
    as_large = round(summary["p_value"] * (shuffles + 1)) - 1
    within = " by whole households" if parameters.get("households") else ""
    within += " within strata" if parameters["strata"] else ""
    sentence = (
        f"A difference as strong as the strongest one here arose in {f'{as_large:,}' if as_large else 'none'} of "
        f"{count(shuffles, 'random shuffle')} of the results{within} "
        f"(p = {p_text(summary['p_value'])}; a finding needs {parameters['alpha']:g} or less)."
    )
    patterns = summary["significant_patterns"]
    if patterns:
        sentence += f" {count(patterns, 'pattern')} of places {'is' if patterns == 1 else 'are'} significant."
    return sentence


def compared(summary: Summary) -> str:
    parameters = summary["parameters"]
    sentence = f"The audit compared the {parameters['measure']} among {people_text(summary['people'])}"
    if is_thorough(summary):
        sentence += " by the thorough search"
    if parameters["direction"] != "both":
        sentence += f", looking only for groups where it is {parameters['direction']}"
    sentence += "."
    if given := parameters.get("given"):
        sentence += f" People were compared only with others who {listed([GIVEN_WORDS[name] for name in given])}."
    columns = parameters.get("audited_columns", {})  # older results do not record them
    if "prediction" in columns:
        truths = f', and the truths the column "{columns["truth"]}"' if "truth" in columns else ""
        sentence += f' The predictions are the column "{columns["prediction"]}"{truths}.'
    # A threshold says nothing of which side is favourable: a high score may be a high risk.
    if summary["model"] == "bernoulli" and parameters["metric"] == "parity" and parameters["threshold"] is None:
        sentence += f' "{parameters["classes"][-1]}" is taken as the favourable label.'
    return sentence


def shown_messages(messages: list[str]) -> list[str]:
    """Warnings or notices, fit to be handed on. A library's error may quote a path, and a path can name the auditor."""
    return [FOLDERS.sub("", message) for message in messages if not message.startswith(EXTENT_NOTICE)]


def is_shown(summary: Summary, group: Group) -> bool:
    """Rates are given inside and outside, so both sides must be large enough."""
    if "people_inside_rate" in group:  # under equalized odds a rate is among the people of one truth
        return min(group["people_inside_rate"], group["people_outside_rate"]) >= FEWEST_SHOWN
    return min(group["people"], summary["people"] - group["people"]) >= FEWEST_SHOWN


def shown_hotspots(summary: Summary) -> list[Group]:
    return [hotspot for hotspot in summary["hotspots"] if is_shown(summary, hotspot)]


def hotspot_caveat(summary: Summary) -> str:
    caveat = f"{COUNTED_ONCE} {OVERSTATED}" if len(summary["hotspots"]) > 1 else OVERSTATED
    if any(is_home(region) for hotspot in shown_hotspots(summary) for region in hotspot["regions"]):
        rule = HOME_RULES.get(summary["parameters"]["kind"], "spend the most time")
        caveat += f" Homes are estimated: people are taken to live where they {rule}."
    return caveat


def is_home(region: Region) -> bool:
    return region.get("condition") == "lives"  # in older results every region asks for one stop


def is_plain(hotspot: Group) -> bool:
    return all(region.get("least_stops", 1) == 1 for region in hotspot["regions"])


def condition_verb(region: Region) -> str:
    """What a hotspot's people do in a region."""
    if is_home(region):
        return "live"
    return "spend time" if region.get("least_stops", 1) == 1 else f"stop at least {region['least_stops']:,} times"


def condition_label(region: Region) -> str:
    if is_home(region):
        return "live here"
    return "stop here" if region["least_stops"] == 1 else f"{region['least_stops']:,}+ stops here"


def doings(hotspot: Group, places: list[str]) -> str:
    """What the people do in each of these places, which stand for the regions. Home comes first."""
    pairs = sorted(zip(hotspot["regions"], places, strict=True), key=lambda pair: not is_home(pair[0]))
    verbs = [condition_verb(region) for region, _ in pairs]
    if len(set(verbs)) > 1:
        return listed([f"{verb} in {place}" for verb, (_, place) in zip(verbs, pairs, strict=True)])
    where = {1: "in", 2: "in both"}.get(len(places), f"in each of {len(places)} places:")
    return f"{verbs[0]} {where} {listed(places)}"


def hidden_sentence(summary: Summary) -> str:
    hidden = len(summary["hotspots"]) - len(shown_hotspots(summary))
    if not hidden:
        return ""
    return f"Not shown, as fewer than {FEWEST_SHOWN} people are inside or outside: {count(hidden, 'hotspot')}."


def hotspot_sentence(summary: Summary, hotspot: Group) -> str:
    places = [region_text(region) for region in hotspot["regions"]]
    return f"{people_text(hotspot['people'])} {doings(hotspot, places)}. {contrast_sentence(summary, hotspot)}"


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
        return f"The strongest group is not shown, as fewer than {FEWEST_SHOWN} people are inside or outside it."
    who = f'who share {count(len(group["cells"]), "cell")} of the zoning "{group["zoning"]}"'
    if "least_stops" in group:
        who = f"with {' and '.join(group['cells'])} ({group['zoning'].rpartition(',')[0]})"
    sentence = f"The strongest group is {people_text(group['people'])} {who}. {contrast_sentence(summary, group)}"
    if summary["verdict"] == "no_evidence":
        sentence += " Among so many groups, chance alone can give such a gap."
    return sentence


def contrast_sentence(summary: Summary, group: Group) -> str:
    inside, outside, expected = value_texts(summary, group, group["inside"], group["outside"], group.get("expected"))
    sentence = f"Their {measure_of(summary, group)} is {inside}, "
    if "expected" in group:
        source = "of comparable people" if summary["parameters"].get("given") else "that their strata predict"
        sentence += f"{relation(group)} the {expected} {source}; for everyone else it is {outside}."
    else:
        sentence += f"{relation(group)} the {outside} for everyone else."
    if "within_tolerance" in group:
        side = "within" if group["within_tolerance"] else "outside"
        # The tolerance is then not held against the gap that was just given, which is that of one class.
        disparity = "disparity over all classes" if "class" in group else "disparity"
        if "people_inside_rate" in group:
            disparity = "wider gap of the two rates"
        sentence += f" The {disparity} is {side} the tolerance of {summary['parameters']['tolerance']:g}."
    return sentence


def relation(group: Group) -> str:
    """With strata, a group is held against what they predict, and may lie on the other side of everyone else."""
    reference = group.get("expected", group["outside"])
    if group["inside"] == reference:
        return "the same as"
    return "higher than" if group["inside"] > reference else "lower than"


def measure_of(summary: Summary, group: Group) -> str:
    return check_wording.class_rate(summary, group["class"]) if "class" in group else summary["parameters"]["measure"]


def value_texts(summary: Summary, group: Group, *values: float | None) -> list[str]:
    """Rates as percentages and means as numbers, with enough decimals to show the group's gap."""
    rates = summary["model"] != "normal"
    scale = 100 if rates else 1
    gap = scale * abs(group["inside"] - group.get("expected", group["outside"]))
    magnitude = math.floor(math.log10(gap)) if gap else 0
    decimals = max(1, -magnitude) if rates else max(0, 2 - magnitude)
    style = f",.{decimals}f" if decimals <= 12 and magnitude <= 15 else ".6g"
    return ["n/a" if value is None else f"{value * scale:{style}}{'%' if rates else ''}" for value in values]


def region_text(region: Region) -> str:
    return (
        f'"{region["name"]}"' if region["name"] else f"the area around ({position_text(region['lon'], region['lat'])})"
    )


def p_text(p_value: float) -> str:
    return f"{p_value:.{2 - math.floor(math.log10(p_value))}f}".rstrip("0").rstrip(".")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
