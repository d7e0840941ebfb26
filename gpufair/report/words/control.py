"""Who was compared with whom, and how good that control was."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import listed


def given_sentence(summary: Summary) -> str:
    return f"People were compared only with others who are alike in {given}." if (given := controls(summary)) else ""


def controls(summary: Summary) -> str:
    """What was held alike, in words that follow "alike in"."""
    parameters = summary["parameters"]
    home = "the place that they visit most" if parameters.get("home_basis") == "visits" else "where they live"
    words = {"activity": "their number of stops", "home": home}
    parts = [words.get(name, f'"{name}"') for name in parameters.get("given") or ()]
    parts += ["their prediction"] * (parameters["metric"] == "calibration")
    return listed(parts) if parts else ""
