"""report.html: the result's words and the map's layers, joined into one offline page."""

from gpufair.report.folder import Summary
from gpufair.report.page import cards, legends, opening, palette, record
from gpufair.report.page.charts import null_chart
from gpufair.report.page.frame import filled, framed
from gpufair.report.page.make_up import who_they_are
from gpufair.report.page.map_layers import Layers
from gpufair.report.page.markup import join, reworded, tag
from gpufair.report.words import figures, places, verdict
from gpufair.report.words.units import in_its_unit


def make_page(summary: Summary, layers: Layers | None) -> bytes:
    """The words are written here and not by a script, so that the page reads with scripts off."""
    standing = opening.standing(summary)
    layers = layers and _styled(summary, layers)
    explorable = layers and standing == "unfair" and any(scale["cells"] for scale in layers["scales"])
    parts = {
        "badge": f"Verdict: {standing.replace('_', ' ')}",
        "title": opening.title(summary),
        "lead": opening.lead(summary),
        "figures": opening.key_figures(summary),
        "scope": opening.scope(summary),
        "where": "Where results differ" if standing == "unfair" else "The area that was audited",
        "map_state": "no-map" if layers is None else "",
        "shading_choices": join(legends.shading_choices(summary, layers)),
        "legends": legends.legends(summary, layers),
        "cards": cards.cards(summary),
        "cards_note": cards.cards_note(summary),
        "explore_hidden": "" if explorable else "hidden",
        "scale_choices": legends.scale_choices(layers),
        "left_off": legends.left_off(layers),
        "who_they_are": join(who_they_are(summary)),
        "likeness": join(record.likeness(summary)),
        "evidence": verdict.evidence(summary),
        "bounds": tag("p", opening.later_bounds(summary)) if opening.later_bounds(summary) else "",
        "strength": "the score" if figures.is_thorough(summary) else "the log-likelihood ratio",
        "null_chart": null_chart(summary),
        "shared_results": record.shared_results(summary),
        "advice": join(opening.advice(summary)),
        "data_left_out": record.data_left_out(summary),
        "parameters": record.parameters(summary),
        "examples": "length or purpose" if figures.is_by_trip(summary) else "work or income",
        "fewest": figures.fewest_shown(summary),
    }
    reword = in_its_unit(summary)
    body = reworded(filled("page.html", parts), reword)
    return framed(opening.title(summary), body, standing, layers, reword(parts["fewest"]))


def _styled(summary: Summary, layers: Layers) -> Layers:
    """With the colours and labels that the cards and the legend use."""
    colours = palette.density_colours(len(layers["density"]))
    density = [{**band, "colour": colour} for band, colour in zip(layers["density"], colours, strict=True)]
    if results := layers["results"]:
        bands = [{**band, "colour": palette.result_colour(band["level"])} for band in results["bands"]]
        results = {**results, "bands": bands}
    hotspots = []
    for hotspot, shown in zip(layers["hotspots"], figures.shown_hotspots(summary), strict=True):
        conditions = [places.condition_label(summary, region) for region in shown["regions"]]
        labels = [": ".join(filter(None, pair)) for pair in zip(palette.region_labels(shown), conditions, strict=True)]
        hotspots.append({**hotspot, "colour": palette.hotspot_colour(hotspot["number"]), "labels": labels})
    return {**layers, "density": density, "results": results, "hotspots": hotspots}
