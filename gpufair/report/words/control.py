"""Who was compared with whom, and how good that control was."""

from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.words.figures import listed
from gpufair.runtime.text import distance_text, people_text


def given_sentence(summary: Summary) -> str:
    return f"People were compared only with others who are alike in {given}." if (given := controls(summary)) else ""


def controls(summary: Summary) -> str:
    """What was held alike, in words that follow "alike in"."""
    parameters = summary["parameters"]
    home = "where they live" if _home_basis(summary) in ("known", "nights") else "the place that they visit most"
    words = {"activity": "their number of stops", "home": home}
    parts = [words.get(name, f'"{name}"') for name in parameters.get("given") or ()]
    parts += ["their prediction"] * (parameters["metric"] == "calibration")
    return listed(parts) if parts else ""


def leaks(summary: Summary) -> bool:
    return bool(_control(summary).get("leaks"))


def leak_caution(summary: Summary) -> str:
    if not leaks(summary):
        return ""
    return (
        f"This is no evidence of a bias beyond {controls(summary)}. The people who were compared still differ in that, "
        "and the gaps of the strongest groups mostly vanish once it is allowed for in a second way, so no hotspot is "
        "drawn. The audit cannot tell whether anything is left."
    )


def home_caution(summary: Summary) -> str:
    basis = _home_basis(summary)
    if summary["verdict"] != "unfair" or basis is None:
        return ""
    if basis == "known":
        no_home = _people_with_no_home(summary)
        return bool(no_home) * (
            f"What was found may still be due to the home, which is not known for {people_text(no_home)}. "
            "To rule that out, audit only those whose homes are known."
        )
    cause = (
        "homes were estimated from where people spend their nights, and some of them will be wrong"
        if basis == "nights"
        else "the data shows no nights, and the place that someone visits most need not be where they live"
    )
    return (
        f"What was found may still be due to the home: {cause}. "
        "If the homes are known, give them with --columns home_lon=NAME,home_lat=NAME."
    )


def likeness_sentence(summary: Summary) -> str:
    """How alike two compared people are, beside any two."""
    control, sentences = _control(summary), []
    if parts := [_likeness_text(column) for column in control.get("columns", ())]:
        sentences.append(f"Two people who were compared (in brackets, any two) {listed(parts)}.")
    if neighbours := control.get("neighbours"):
        median, most = (distance_text(float(f"{neighbours[key]:.2g}")) for key in ("median_m", "ninth_decile_m"))
        who = "most visited places of those compared are" if _home_basis(summary) == "visits" else "neighbours live"
        sentences.append(f"Half of the {who} within {median} of each other, and nine in ten within {most}.")
    if no_home := _people_with_no_home(summary):
        sentences.append(f"That leaves out {people_text(no_home)} with no known home, who could not be matched on it.")
    return " ".join(sentences)


def _likeness_text(column: dict[str, Any]) -> str:
    name = "number of stops" if column["name"] == "activity" else f'"{column["name"]}"'
    compared, anyone = column["compared_difference"], column["any_difference"]
    if compared is None or anyone is None:
        return f"have the same {name} {column['compared_same']:.0%} of the time ({column['any_same']:.0%})"
    return f"differ in {name} by {float(f'{compared:.2g}'):,.12g} on average ({float(f'{anyone:.2g}'):,.12g})"


def _control(summary: Summary) -> dict[str, Any]:
    return summary.get("control") or {}  # older results have none


def _people_with_no_home(summary: Summary) -> int:
    return (_control(summary).get("neighbours") or {}).get("people_with_no_home", 0)


def _home_basis(summary: Summary) -> str | None:
    """Of the homes that were held alike."""
    return (_control(summary).get("neighbours") or {}).get("home_basis")
