"""The verdict, what limits it, and what was audited."""

import re

from gpufair.report.folder import Summary
from gpufair.report.words.checks import FACTORS, detectable_sentence, explanation, explanation_advice, households_caveat
from gpufair.report.words.control import given_sentence, home_caution, leak_caution, leaks, likeness_sentence
from gpufair.report.words.coverage import coverage_sentence
from gpufair.report.words.disparity import activity_sentence, activity_split, breadth_sentence, no_outline_sentence
from gpufair.report.words.figures import count, is_by_trip, is_thorough, listed, p_text, shown_hotspots
from gpufair.report.words.groups import (
    both_rates_sentence,
    hidden_sentence,
    hotspot_caveat,
    hotspot_sentence,
    strongest_sentence,
)
from gpufair.report.words.places import has_single_points
from gpufair.report.words.profiles import class_gap_sentence, make_up_sentence, truth_sentence
from gpufair.report.words.riders import question_sentence
from gpufair.report.words.tolerance import bounds_sentence, tolerance_sentence
from gpufair.report.words.units import in_its_unit
from gpufair.runtime.text import people_text
from gpufair.runtime.windows import AUTO, AUTO_WINDOWS, Window

NO_PROOF = (
    "This does not prove that people are treated alike: a small gap, or one that touches few people, can go unseen."
)
SEARCH_FURTHER = (
    "This was the paper's search, which misses many biases that --search thorough finds. If you run both, report both."
)
AUDITED_TRUTHS = {"opportunity": "positive", "false-positives": "negative"}
EXTENT_NOTICE = ("The stops lie within", "The trip ends lie within")  # its bounds are the outermost stops themselves
FOLDERS = re.compile(r"""(?<![^\s'"(\[=])(?:/|[A-Za-z]:\\)(?:[^/\\'"():;,]+[/\\])+""")  # of an absolute path


def describe(summary: Summary) -> str:
    lines = [headline(summary), *cautions(summary), evidence(summary), compared(summary), question_sentence(summary)]
    lines += [likeness_sentence(summary), *kind_of_finding(summary)]
    shown = shown_hotspots(summary)
    for hotspot in shown:
        sentences = [hotspot_sentence(summary, hotspot), both_rates_sentence(summary, hotspot)]
        sentences += [explanation(summary, hotspot, factor) for factor in FACTORS]
        sentences += [make_up_sentence(hotspot), truth_sentence(hotspot)]
        lines.append(f"Hotspot {hotspot['number']}: {' '.join(filter(None, sentences))}")
    if shown:
        lines += [hotspot_caveat(summary), explanation_advice(summary)]
    elif not activity_split(summary) and not leaks(summary):
        lines.append(strongest_sentence(summary))
    lines += [hidden_sentence(summary), *(class_gap_sentence(summary, name) for name in summary.get("profiles", {}))]
    lines += conclusions(summary)
    if summary["verdict"] == "no_evidence":
        lines += [detectable_sentence(summary), no_proof(summary)]
    else:
        lines.append(households_caveat(summary))
    return "\n".join(map(in_its_unit(summary), filter(None, lines)))


def kind_of_finding(summary: Summary) -> list[str]:
    return list(filter(None, (activity_sentence(summary), breadth_sentence(summary), no_outline_sentence(summary))))


def cautions(summary: Summary) -> list[str]:
    """What a reader must know before taking the verdict as it stands."""
    sentences = [leak_caution(summary), home_caution(summary), coverage_sentence(summary)]
    return [sentence for sentence in sentences if sentence]


def conclusions(summary: Summary) -> list[str]:
    """What the audit shows besides its verdict and hotspots."""
    sentences = [tolerance_sentence(summary), bounds_sentence(summary)]
    return [sentence for sentence in sentences if sentence]


def no_proof(summary: Summary) -> str:
    return NO_PROOF if is_thorough(summary) else f"{NO_PROOF} {SEARCH_FURTHER}"


def headline(summary: Summary) -> str:
    where = _where(summary)
    differ = f"the model's results differ with {where}"
    if summary["parameters"]["metric"] == "calibration":
        differ = f"people with the same prediction turn out differently, depending on {where}"
    elif summary["parameters"]["strata"]:
        differ += ", among comparable people"
    if summary["verdict"] != "unfair":
        if summary.get("tolerance_verdict") == "exceeded":
            return f"No evidence in the main test that {differ}, but the tolerance is exceeded."
        return f"No evidence that {differ}."
    if leaks(summary):
        return "Inconclusive: the matching let through what it was meant to hold alike."
    but = ", but their amount of data predicts most of that" if activity_split(summary) else ""
    return f"Unfair: {differ}{but}."


def _where(summary: Summary) -> str:
    """A finding speaks of hours only if its groups have them."""
    timed = bool(summary["parameters"].get("hours"))
    if timed and summary["verdict"] == "unfair":
        regions = [region for hotspot in summary["hotspots"] for region in hotspot["regions"]]
        timed = any("hours" in one for one in regions or summary["strongest"].get("visits", ()))
    where = "where and when" if timed else "where"
    if is_by_trip(summary):
        return f"{where} trips start and end"
    if timed or summary["parameters"].get("routes"):
        return f"{where} people go"
    return "where people are located" if has_single_points(summary) else "the places where people spend time"


def _further_visits(summary: Summary) -> str:
    parameters, parts = summary["parameters"], []
    if hours := parameters.get("hours"):
        windows = [
            f"in {len(AUTO_WINDOWS)} parts of the week" if one == AUTO else Window.parse(one).words for one in hours
        ]
        parts.append(f"visits {listed(windows)}, on the local clock")
    if parameters.get("routes"):
        parts.append("the places passed between stops")
    return f" It also tested {', and '.join(parts)}." if parts else ""


def evidence(summary: Summary) -> str:
    parameters = summary["parameters"]
    shuffles = len(summary["null_maxima"])
    as_large = round(summary["p_value"] * (shuffles + 1)) - 1
    within = " by whole households" if parameters.get("households") else ""
    if parameters["strata"]:
        by_rider = (summary.get("riders") or {}).get("within_riders") and not summary["riders"]["singles_pooled"]
        within += " within riders" if by_rider else " within strata"
    sentence = (
        f"A difference as strong as the strongest one here arose in {f'{as_large:,}' if as_large else 'none'} of "
        f"{count(shuffles, 'random shuffle')} of the results{within} "
        f"(p = {p_text(summary['p_value'])}; a finding needs {parameters['alpha']:g} or less)."
    )
    patterns = summary["significant_patterns"]
    if patterns:
        sentence += f" {count(patterns, 'pattern')} of places {'is' if patterns == 1 else 'are'} significant."
    return sentence + " The shuffles take the compared people to be alike, which they were not." * leaks(summary)


def compared(summary: Summary) -> str:
    parameters = summary["parameters"]
    sentence = f"The audit compared the {parameters['measure']} among {people_text(summary['people'])}"
    if parameters["metric"] in AUDITED_TRUTHS:
        sentence += f" whose truth is {AUDITED_TRUTHS[parameters['metric']]}"
    if is_thorough(summary):
        sentence += ", by the thorough search"
    if parameters["direction"] != "both":
        sentence += f", looking only for groups where it is {parameters['direction']}"
    sentence += f".{_further_visits(summary)}"
    if given := given_sentence(summary):
        sentence += f" {given}"
    columns = parameters.get("audited_columns", {})  # older results do not record them
    if "prediction" in columns:
        truths = f', and the truths the column "{columns["truth"]}"' if "truth" in columns else ""
        sentence += f' The predictions are the column "{columns["prediction"]}"{truths}.'
    if "stratum" in columns:
        sentence += f' People were compared only within the strata of the column "{columns["stratum"]}".'
    if parameters["threshold"] is not None:
        sentence += f" Scores of {parameters['threshold']:.12g} or more count as positive."
    elif parameters["metric"] != "parity" and parameters.get("positive") is not None:
        sentence += f' "{parameters["positive"]}" is the positive label.'
    # A threshold says nothing of which side is favourable: a high score may be a high risk.
    if summary["model"] == "bernoulli" and parameters["metric"] == "parity" and parameters["threshold"] is None:
        sentence += f' "{parameters["classes"][-1]}" is taken as the favourable label.'
    return sentence


def shown_messages(messages: list[str]) -> list[str]:
    """Warnings or notices, fit to be handed on. A library's error may quote a path, and a path can name the auditor."""
    return [FOLDERS.sub("", message) for message in messages if not message.startswith(EXTENT_NOTICE)]
