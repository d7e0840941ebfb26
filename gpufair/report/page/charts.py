"""The page's charts, as SVG. Horizontal positions are percentages, so text keeps its size on any screen."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.report.folder import Summary
from gpufair.report.page.markup import Markup, tag
from gpufair.report.words import checks, figures
from gpufair.runtime.array_records import array_record

BINS = 40
BAR_BASE_PX = 170
BAR_HEIGHT_PX = 120
ROW_PX = 42
SIZE_ROW_PX = 22

Row = tuple[str, float, list[Any] | None, str]  # a name, a value, its interval and its style


@array_record
class NullHistogram:
    counts: NDArray[np.int64]
    edges: NDArray[np.float64]
    far: bool  # the observed value lies so far beyond the edges that the axis has to be broken


def null_histogram(summary: Summary) -> NullHistogram:
    maxima = np.array([value for value in summary["null_maxima"] if value is not None] or [0.0])
    low, high = math.floor(maxima.min()), math.floor(maxima.max()) + 1
    observed = summary["statistic"]
    far = observed is None or observed > high + (high - low)
    if not far:
        low, high = min(low, math.floor(observed)), max(high, math.ceil(observed))
    return NullHistogram(*np.histogram(maxima, BINS, (low, high)), far)


def ratio_text(value: float | None) -> str:
    return "infinite" if value is None else f"{value:,.1f}"


def null_chart(summary: Summary) -> Markup:
    """The strongest difference of each shuffle, with the threshold and the observed value."""
    histogram = null_histogram(summary)
    low, high = histogram.edges[0], histogram.edges[-1]
    width = 74 if histogram.far else 94

    def place(value: float) -> float:
        return 3 + width * (value - low) / (high - low)

    parts = []
    for edge, count in zip(histogram.edges, histogram.counts, strict=False):
        if count:
            height = round(max(1.5, BAR_HEIGHT_PX * count / histogram.counts.max()), 1)
            size = {"width": _percent(0.88 * width / BINS), "height": height}
            parts.append(tag("rect", x=_percent(place(edge)), y=BAR_BASE_PX - height, class_="bar", **size))
    for start, end in ((0, 82), (86, 100)) if histogram.far else ((0, 100),):
        parts.append(_line(start, BAR_BASE_PX, end, BAR_BASE_PX, "axis"))
    if histogram.far:
        parts.append(_text("\N{MIDLINE HORIZONTAL ELLIPSIS}", 84, BAR_BASE_PX + 4, "middle"))
    step = math.ceil((high - low) / 6)
    parts += [
        _text(f"{tick:,}", place(tick), BAR_BASE_PX + 18, "middle") for tick in range(int(low), int(high) + 1, step)
    ]
    if summary["critical_value"] is not None:
        label = f"Critical value {ratio_text(summary['critical_value'])}"
        parts += _marker(label, place(summary["critical_value"]), 42, "threshold")
    label = f"Observed {ratio_text(summary['statistic'])}"
    parts += _marker(label, 95 if histogram.far else place(summary["statistic"]), 16, "observed")
    parts.append(_text("Strength of the strongest difference", 50, BAR_BASE_PX + 40, "middle"))
    return tag("svg", parts, height=BAR_BASE_PX + 48, role="img", aria_label=f"Histogram of the shuffles. {label}.")


def interval_chart(summary: Summary, group: figures.Group, rows: Sequence[Row]) -> Markup:
    """A group's value beside others, each with its interval if it has one."""
    values = [value for _, centre, interval, _ in rows for value in (centre, *(interval or ())) if value is not None]
    margin = (max(values) - min(values)) / 10 or 1.0
    low, high = (min(values) - margin, max(values) + margin) if summary["model"] == "normal" else (0, 1)
    parts = []
    for number, (name, centre, interval, style) in enumerate(rows):
        top, interval = number * ROW_PX, interval or [None, None]
        figure, first, last = figures.value_texts(summary, group, centre, *interval)
        bounded = None not in interval
        at, *ends = (2 + 96 * (value - low) / (high - low) for value in ([centre, *interval] if bounded else [centre]))
        parts += [
            _text(name, 0, top + 15, "start"),
            _text(tag("tspan", figure, class_="value"), 100, top + 15, "end", f" ({first} to {last})" * bounded),
            _line(2, top + 29, 98, top + 29, "track"),
            *([_line(ends[0], top + 29, ends[1], top + 29, f"interval {style}")] if bounded else []),
            tag("circle", cx=_percent(at), cy=top + 29, r=5, class_=style),
        ]
    return tag("svg", parts, height=len(rows) * ROW_PX - 6)


def detectable_chart(summary: Summary) -> Markup:
    """For each size of group, bars to the left and right for how much lower and higher it had to be."""
    records, middle = summary["detectable"], 59
    widest = max(one["gap"] or 0 for one in records) or 1.0
    parts = [
        _text("People", 0, 13, "start"),
        _text("Lower", middle - 2, 13, "end"),
        _text("Higher", middle + 2, 13, "start"),
    ]
    for number, record in enumerate(records, 1):
        top = number * SIZE_ROW_PX
        parts.append(_text(f"{record['people']:,}", 0, top + 13, "start"))
        for side, sign, anchor in (("lower", -1, "end"), ("higher", 1, "start")):
            width = 28 * (record[side] or 0) / widest
            label = "\N{EN DASH}" if record[side] is None else figures.gap_texts(summary, record[side])[0]
            left = _percent(min(middle, middle + sign * width))
            parts.append(tag("rect", x=left, y=top + 1, width=_percent(width), height=15, class_="bar"))
            parts.append(_text(label, middle + sign * (width + 2), top + 13, anchor))
    height = (len(records) + 1) * SIZE_ROW_PX
    parts.append(_line(middle, 2, middle, height - 2, "axis"))
    return tag("svg", parts, height=height + 6, role="img", aria_label=checks.detectable_sentence(summary))


def _marker(label: str, at: float, top: int, style: str) -> list[Markup]:
    text = tag("tspan", label, class_=style)
    return [_line(at, top + 5, at, BAR_BASE_PX, style), _text(text, at, top, "end" if at > 45 else "start")]


def _line(x1: float, y1: float, x2: float, y2: float, style: str) -> Markup:
    return tag("line", x1=_percent(x1), y1=y1, x2=_percent(x2), y2=y2, class_=style)


def _text(text: str, x: float, y: float, anchor: str, more: str = "") -> Markup:
    return tag("text", text, more, x=_percent(x), y=y, text_anchor=anchor)


def _percent(value: float) -> str:
    return f"{value:.2f}%"
