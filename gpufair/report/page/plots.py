"""A still picture, for papers and notebooks. It draws the page's layers, so it hides what the page hides."""

import base64
import io
import math
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline
from matplotlib.text import Text

from gpufair.report.folder import Summary
from gpufair.report.page import legends, opening, palette
from gpufair.report.page.charts import null_histogram, ratio_text
from gpufair.report.page.map_layers import Layers, ring_points
from gpufair.report.page.markup import join, tag
from gpufair.report.words import figures, groups, verdict
from gpufair.report.words.units import in_its_unit
from gpufair.runtime.errors import InputError
from gpufair.runtime.files.atomic import replacing_file
from gpufair.runtime.text import distance_text, people_text

SOFT_INK = "#55606e"
FINDING_COLOUR, NEUTRAL_COLOUR = "#b42f18", "#3d5a78"
MOST_NAMES = 40
# Dollar signs in a class's name are not mathematics, and ids in an SVG should not change from run to run.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "svg.hashsalt": "gpufair"}


def save_plot(summary: Summary, layers: Layers | None, path: str | os.PathLike[str]) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("png", "svg"):
        raise InputError(f"Cannot tell how to write {path}. End its name with .png or .svg.")
    try:
        with replacing_file(path) as draft:
            draft.write_bytes(_picture(summary, layers, kind, dpi=160))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def notebook_html(summary: Summary, layers: Layers | None) -> str:
    """With no script or style sheet, which notebooks strip."""
    headline, *lines = verdict.describe(summary).split("\n")
    picture = base64.b64encode(_picture(summary, layers, "png", dpi=100)).decode()
    return str(
        join(
            tag("p", tag("strong", headline)),
            [tag("p", line) for line in lines],
            [tag("p", tag("strong", "Warning: "), warning) for warning in verdict.shown_messages(summary["warnings"])],
            tag("img", src=f"data:image/png;base64,{picture}", alt="The audit's plot", style="max-width:100%"),
        )
    )


def _picture(summary: Summary, layers: Layers | None, kind: str, dpi: int) -> bytes:
    with rc_context(STYLE):
        figure = Figure((11, 6) if layers else (7, 4), layout="constrained")
        figure.suptitle(opening.title(summary), fontsize=13, fontweight="bold")
        if layers:
            grid = figure.add_gridspec(1, 2, width_ratios=(3, 2))
            _draw_map(figure.add_subplot(grid[0]), summary, layers)
        _draw_null(figure.add_subplot(grid[1]) if layers else figure.add_subplot(), summary)
        reword = in_its_unit(summary)
        for text in figure.findobj(Text):
            text.set_text(reword(text.get_text()))
        if layers:
            figure.draw_without_rendering()  # settles the layout
            _draw_labels(figure.axes[0], layers)
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()


def _draw_map(axes: Axes, summary: Summary, layers: Layers) -> None:
    with_results = legends.leads_with_results(summary, layers)
    bands = layers["results"]["bands"] if with_results else layers["density"]
    for band in bands:  # on older pages each band holds its own rings
        rings = band["rings"] if "rings" in band else [layers["squares"][at] for at in band["squares"]]
        squares = [ring_points(ring) for ring in rings]
        axes.add_collection(PolyCollection(squares, color=band["colour"], linewidth=0.2, rasterized=True))
    borders = [ring_points(ring) for place in layers.get("names", []) for ring in place["rings"]]
    axes.add_collection(PolyCollection(borders, facecolor="none", edgecolor=SOFT_INK, linewidth=0.2))
    if with_results:
        shades = ScalarMappable(Normalize(-0.5, len(bands) - 0.5), ListedColormap([band["colour"] for band in bands]))
        bar = axes.figure.colorbar(shades, ax=axes, location="bottom", shrink=0.7, aspect=45, pad=0.02)
        bar.set_ticks(range(len(bands)), labels=legends.band_labels(summary, layers["results"]))
        bar.set_label(textwrap.fill(legends.results_title(summary, layers), 90), color=SOFT_INK)
    else:
        axes.set_xlabel(f"Darker: more people {legends.in_each_square(summary, layers)}.", color=SOFT_INK)
    keys = []
    for hotspot, record in zip(layers["hotspots"], figures.shown_hotspots(summary), strict=True):
        _draw_hotspot(axes, hotspot)
        keys.append(Patch(color=hotspot["colour"], label=_hotspot_key(summary, record)))
    if keys:
        note = "The search tends to overstate a hotspot's observed gap."
        axes.figure.legend(handles=keys, title=note, loc="outside lower center", ncols=min(2, len(keys)), frameon=False)
    _frame(axes, layers)


def _hotspot_key(summary: Summary, record: figures.Group) -> str:
    inside, reference = figures.value_texts(
        summary, record, record["inside"], record.get("expected", record["outside"])
    )
    key = f"Hotspot {record['number']}: {people_text(record['people'])}, {inside} against {reference}"
    key += " expected" * ("expected" in record)
    if groups.is_held_out(record):
        key += f"; held out, {groups.gap_text(summary, record, record['held_out_gap'])}"
    return f"{key}\n({figures.measure_of(summary, record)})" if "class" in record else key


def _draw_hotspot(axes: Axes, hotspot: dict[str, Any]) -> None:
    colour = hotspot["colour"]
    apart = [region["anchor"] for region in hotspot["regions"] if not region.get("crossing")]
    axes.plot(*np.transpose(apart), "--", color=colour, linewidth=1)
    for region in hotspot["regions"]:
        rings = [ring_points(ring) for ring in region["rings"]]
        outline = Outline.make_compound_path(*(Outline(np.vstack((ring, ring[:1])), closed=True) for ring in rings))
        style = ":" if region.get("crossing") else "-"
        axes.add_patch(PathPatch(outline, facecolor="none", edgecolor=colour, linewidth=1.5, linestyle=style))


def _draw_labels(axes: Axes, layers: Layers) -> None:
    """Each takes the first spot where it covers no other."""
    frame, taken = axes.get_window_extent(), [text.get_window_extent() for text in axes.texts]

    def place(text: str, at: Any, offsets: list[tuple[int, int]], **style: Any) -> None:
        label = axes.annotate(text, at, (0, 0), textcoords="offset points", ha="center", va="center", **style)
        label.set_in_layout(False)
        for offset in offsets:
            label.xyann = offset
            box = label.get_window_extent().padded(5)
            if frame.contains(*box.p0) and frame.contains(*box.p1) and not box.count_overlaps(taken):
                taken.append(box)
                return
        label.remove()

    around = [(0, 9), (0, -9), *((across, up) for up in (9, -9, 25, -25, 41) for across in (0, 26, -26))]
    for hotspot in layers["hotspots"]:
        for region, text in zip(hotspot["regions"], hotspot["labels"], strict=True):
            corners = np.vstack([ring_points(ring) for ring in region["rings"]])
            badge = {"boxstyle": "round", "color": hotspot["colour"]}
            place(text, tuple(corners[corners[:, 1].argmax()]), around, color="white", size=8, bbox=badge, zorder=5)
    for named in layers.get("names", [])[:MOST_NAMES]:
        place(named["name"], tuple(named["anchor"]), [(0, 0)], size=7)


def _frame(axes: Axes, layers: Layers) -> None:
    """The first view of the page, with degrees on the axes and a scale bar."""
    (west, south, east, north), radius = layers["bounds"], layers["radius"]
    x, y = (west + east) / 2, (south + north) / 2
    half_width = 0.56 * max(east - west, 1.3 * (north - south))
    axes.set(xlim=(x - half_width, x + half_width), ylim=(y - half_width / 1.3, y + half_width / 1.3), aspect="equal")

    def latitude(value: float) -> float:
        return math.atan(math.sinh((value + layers["origin"][1]) / radius))

    def longitude_text(value: float, _: object) -> str:
        return f"{(math.degrees((value + layers['origin'][0]) / radius) + 180) % 360 - 180:.3f}°"

    axes.xaxis.set_major_formatter(longitude_text)
    axes.yaxis.set_major_formatter(lambda value, _: f"{math.degrees(latitude(value)):.3f}°")
    axes.locator_params(nbins=5)
    width_m = half_width / 5 * math.cos(latitude(y))
    power = 10 ** math.floor(math.log10(width_m / 4))
    metres = max(step * power for step in (1, 2, 5) if step * power <= width_m / 4)
    axes.plot((0.03, 0.03 + metres / width_m), (0.03, 0.03), color="black", transform=axes.transAxes)
    axes.text(0.03, 0.045, distance_text(metres), transform=axes.transAxes)


def _draw_null(axes: Axes, summary: Summary) -> None:
    histogram = null_histogram(summary)
    colour = FINDING_COLOUR if opening.standing(summary) == "unfair" else NEUTRAL_COLOUR
    axes.stairs(histogram.counts, histogram.edges, fill=True, color=palette.DENSITY_COLOURS[4], label="Shuffles")
    if (threshold := summary["critical_value"]) is not None:
        axes.axvline(threshold, color=SOFT_INK, linestyle="--", label=f"Critical value {ratio_text(threshold)}")
    label = f"Observed {ratio_text(summary['statistic'])}"
    if histogram.far:
        axes.plot(1, 0.1, ">", color=colour, transform=axes.transAxes, clip_on=False, label=f"{label}, off the scale")
    else:
        axes.axvline(summary["statistic"], color=colour, linewidth=2, label=label)
    axes.legend(title=f"p = {figures.p_text(summary['p_value'])}", loc="upper right", framealpha=1, edgecolor="none")
    measure = "score" if figures.is_thorough(summary) else "log-likelihood ratio"
    axes.set(xlabel=f"Largest {measure}", ylabel="Shuffles", ylim=(0, 1.35 * histogram.counts.max()))
    axes.spines[["top", "right"]].set_visible(False)
