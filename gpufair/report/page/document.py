"""report.html: the files in assets/, the result's words and the map's layers, joined into one offline page."""

from gpufair.report.folder import Summary
from gpufair.report.page import sections
from gpufair.report.page.charts import null_chart
from gpufair.report.page.frame import filled, framed
from gpufair.report.page.map_layers import Layers
from gpufair.report.words import figures, groups, verdict


def make_page(summary: Summary, layers: Layers | None) -> bytes:
    unfair = summary["verdict"] == "unfair"
    parts = {
        "badge": "Verdict: unfair" if unfair else "Verdict: no evidence",
        "title": sections.title(summary),
        "lead": sections.lead(summary),
        "figures": sections.key_figures(summary),
        "where": "Who and where" if unfair else "The area that was audited",
        "map_state": "no-map" if layers is None else "",
        "cards": sections.cards(summary),
        "density_legend": sections.density_legend(layers),
        "explore_hidden": "" if layers and layers["scales"] else "hidden",
        "scale_choices": sections.scale_choices(layers),
        "left_off": sections.left_off(layers),
        "evidence": verdict.evidence(summary),
        "strength": "the score" if figures.is_thorough(summary) else "the log-likelihood ratio",
        "null_chart": null_chart(summary),
        "data_left_out": sections.data_left_out(summary),
        "shared_results": sections.shared_results(summary),
        "parameters": sections.parameters(summary),
        "fewest": str(figures.FEWEST_SHOWN),
    }
    return framed(sections.title(summary), filled("page.html", parts), summary["verdict"], _styled(summary, layers))


def _styled(summary: Summary, layers: Layers | None) -> Layers | None:
    """With the colours and labels that the cards and the legend use."""
    if layers is None:
        return None
    bands = zip(layers["density"], sections.density_colours(layers), strict=True)
    hotspots = [
        {
            **hotspot,
            "colour": sections.hotspot_colour(hotspot["number"]),
            "labels": [
                f"{sections.region_label(hotspot['number'], at)}: {groups.condition_label(region)}"
                for at, region in enumerate(record["regions"])
            ],
        }
        for hotspot, record in zip(layers["hotspots"], figures.shown_hotspots(summary), strict=True)
    ]
    return {**layers, "density": [{**band, "colour": colour} for band, colour in bands], "hotspots": hotspots}
