"""The paper's three plots for one parameter: power, sensitivity and PPV by resolution."""

from collections.abc import Sequence
from pathlib import Path

from gpufair.experiment.power.results import METRICS, Row
from gpufair.experiment.power.scoring import POOLED, REFINED

PARAMETER_TITLES = {
    "people": "People in a hotspot",
    "magnitude": "Magnitude",
    "hotspots": "Hotspots",
    "regions": "Regions in a hotspot",
    "stops": "Stops in a region",
}
METRIC_TITLES = {"power": "Power", "sensitivity": "Sensitivity", "ppv": "PPV"}
MARKERS = "os^Dv"


def draw_parameter(rows: Sequence[Row], path: Path) -> None:
    """A curve over the resolutions for each value, with the pooled and refined figures set apart on the right."""
    from matplotlib.figure import Figure

    scopes = list(dict.fromkeys(row.scope for row in rows))
    scales = [scope for scope in scopes if scope not in (POOLED, REFINED)]
    overall = [scope for scope in scopes if scope not in scales]
    position = {scope: index + 0.5 * (scope in overall) for index, scope in enumerate(scales + overall)}
    values = sorted({row.setting.value for row in rows})

    figure = Figure(figsize=(14, 4.4), layout="constrained")
    panels = figure.subplots(1, len(METRICS), sharey=True)
    for axes, metric in zip(panels, METRICS, strict=True):
        for index, value in enumerate(values):
            estimates = {row.scope: row.estimates[metric] for row in rows if row.setting.value == value}
            for part, line in ((scales, "-"), (overall, "")):
                axes.errorbar(
                    [position[scope] for scope in part],
                    [estimates[scope].mean for scope in part],
                    [estimates[scope].error for scope in part],
                    fmt=MARKERS[index % len(MARKERS)] + line,
                    color=f"C{index}",
                    markersize=5,
                    label=f"{value:g}" if line else None,
                )
        axes.axvline(len(scales) - 0.25, color="0.7", linewidth=0.8)
        axes.set_xticks(list(position.values()), list(position), parse_math=False, rotation=45, ha="right")
        axes.set(title=METRIC_TITLES[metric], xlabel="Resolution (m)", xlim=(-0.5, len(scopes)), ylim=(-0.03, 1.03))
        axes.grid(axis="y", color="0.9")
    title = PARAMETER_TITLES[rows[0].setting.parameter]
    figure.legend(*panels[0].get_legend_handles_labels(), title=title, loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)
