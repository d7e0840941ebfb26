"""What the map's shades mean, and the choices of the explorer."""

from typing import Any

from gpufair.report.folder import Summary
from gpufair.report.page.map_layers import Layers
from gpufair.report.page.markup import Markup, join, tag
from gpufair.report.words.control import leaks
from gpufair.report.words.disparity import activity_split
from gpufair.report.words.figures import fewest_shown
from gpufair.report.words.places import VISIT_VERBS, has_single_points, hours_text
from gpufair.report.words.profiles import class_measure, number_texts
from gpufair.runtime.text import distance_text


def leads_with_results(summary: Summary, layers: Layers) -> bool:
    """With no finding, shades of results would invite the reader to find one."""
    varied = len((layers.get("results") or {}).get("bands", ())) > 1
    return summary["verdict"] == "unfair" and not leaks(summary) and varied


def legends(summary: Summary, layers: Layers | None) -> Markup:
    """One for each shading. The style shows that of the chosen one."""
    if layers is None:
        return Markup()
    bands = [(f"{band['fewest']:,}+", band["colour"]) for band in layers["density"]]
    hidden = f"Squares with fewer than {fewest_shown(summary)} are blank."
    density = _legend("density", f"People {in_each_square(summary, layers)}", bands, hidden)
    if (results := layers["results"]) is None:
        return density
    bands = list(zip(band_labels(summary, results), (band["colour"] for band in results["bands"]), strict=True))
    notes = ["Where people are few, a square takes after its surroundings.", hidden]
    if results["skewed"]:
        everyone = (
            number_texts(results["everyone"])[0] if summary["model"] == "normal" else f"{results['everyone']:.0%}"
        )
        reference = "no gap" if results["net"] else f"everyone's {everyone}"
        notes.insert(
            0, f"Grey is the typical square and not {reference}, as some people count in more squares than others."
        )
    if activity_split(summary):
        notes.append("A square's shade also reflects how much data its visitors have.")
    notes.append("The shades describe, and are no test.")
    return join(_legend("results", results_title(summary, layers), bands, " ".join(notes)), density)


def results_title(summary: Summary, layers: Layers) -> str:
    measure, where = class_measure(summary, layers["results"]), in_each_square(summary, layers)
    if layers["results"]["net"]:
        unit = "" if summary["model"] == "normal" else ", in points"
        return f"The {measure} of people {where}, less that of comparable people{unit}"
    return f"The {measure} of people {where}"


def band_labels(summary: Summary, results: dict[str, Any]) -> list[str]:
    rates = summary["model"] != "normal"
    scale, decimals = (100, results["decimals"] - 2) if rates else (1, results["decimals"])
    labels = []
    for band in results["bands"]:
        value = band["value"] * scale
        if rates and not results["net"]:
            value = min(max(value, 0), 100)
        text = f"{value:{'+' if results['net'] and value else ''}z,.{max(0, decimals)}f}".replace("-", "\N{MINUS SIGN}")
        beyond = "\N{GREATER-THAN OR EQUAL TO}" if band["level"] > 0 else "\N{LESS-THAN OR EQUAL TO}"
        labels.append(beyond * band["open"] + text + "%" * (rates and not results["net"]))
    return labels


def shading_choices(summary: Summary, layers: Layers | None) -> Markup | None:
    if layers is None or layers["results"] is None:
        return None
    first = "results" if leads_with_results(summary, layers) else "density"
    return join(
        tag("label", tag("input", type="radio", name="shading", value=key, checked="" if key == first else None), name)
        for key, name in (("results", "Results"), ("density", "People"))
    )


def scale_choices(layers: Layers | None) -> Markup:
    return join(
        tag(
            "label",
            tag("input", type="checkbox", value=position, autocomplete="off"),
            scale["label"],
            tag("small", f"{scale['patterns']:,}"),
        )
        for position, scale in enumerate(layers["scales"] if layers else [])
        if scale["cells"]
    )


def left_off(layers: Layers | None) -> str:
    cells = sum(scale["left_off"] for scale in layers["scales"]) if layers else 0
    return f"To keep the page small, the {cells:,} least covered cells are not drawn." if cells else ""


def in_each_square(summary: Summary, layers: Layers) -> str:
    visit = layers.get("visit", {})
    who = f"who {VISIT_VERBS.get(visit.get('visit'), 'stop in')}"
    who = "in" if has_single_points(summary) else who
    return f"{who} each {distance_text(layers['square_m'])} square{hours_text(visit)}"


def _legend(shading: str, title: str, bands: list[tuple[str, str]], note: str) -> Markup:
    shades = tag("ol", [tag("li", label, style=f"--shade:{colour}") for label, colour in bands])
    return tag("div", tag("strong", title), shades, tag("small", note), class_=f"legend {shading}")
