"""Zonings as JSON and plain arrays, so that a prepared index needs no pickle."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import GRID_BIAS
from gpufair.runtime.errors import InputError
from gpufair.zonings.adaptive import AXIS, LEAF, NEXT, AdaptiveCells
from gpufair.zonings.build import GRIDS
from gpufair.zonings.zoning import Zoning


def zoning_to_arrays(zoning: Zoning) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    record = zoning.describe()
    if isinstance(zoning, AdaptiveCells):
        return record, {"nodes": zoning.nodes, "boxes": zoning.boxes}
    if not zoning.named:
        return record, {}
    import shapely

    cells = np.arange(record["count"])
    shapes = shapely.to_wkb(zoning.outlines(cells), byte_order=1)
    offsets = np.cumsum([0, *map(len, shapes)], dtype=np.int64)
    arrays: dict[str, NDArray[Any]] = {"wkb": np.frombuffer(b"".join(shapes), np.uint8), "wkb_offsets": offsets}
    return record | {"names": [zoning.label(cell) for cell in cells.tolist()]}, arrays


def zoning_from_arrays(record: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Zoning:
    """The stored zoning. Kernels do not check bounds, so whatever they will index with is checked here."""
    try:
        if record["cells"] == "zones":
            return _zones(record, arrays)
        if record["cells"] == "adaptive":
            return _adaptive(record, arrays)
        size_m, shift_m = float(record["size_m"]), float(record["shift_m"])
        _require(0 <= shift_m < size_m < np.inf)
        return GRIDS[record["cells"]](size_m, shift_m)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError("A stored zoning is damaged. Run gpufair prepare again.") from error


def _require(sound: Any) -> None:
    if not sound:
        raise ValueError("inconsistent zoning")


def _adaptive(record: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Zoning:
    nodes, boxes = (np.array(arrays[name], np.int64, order="C") for name in ("nodes", "boxes"))
    _require(nodes.shape == (2 * len(boxes) - 1, 3) and boxes.shape[1:] == (4,))
    _require((boxes[:, :2] < boxes[:, 2:]).all() and boxes.min() >= -GRID_BIAS and boxes.max() <= GRID_BIAS)
    leaf = nodes[:, AXIS] == LEAF
    children = nodes[~leaf, NEXT]
    _require(np.array_equal(nodes[leaf, NEXT], np.arange(len(boxes))))
    _require(((children > np.flatnonzero(~leaf)) & (children < len(nodes) - 1)).all())
    size_m, step_m = float(record["size_m"]), float(record["step_m"])
    _require(0 < step_m < size_m < np.inf)
    return AdaptiveCells(size_m, int(record["variant"]), step_m, int(record["people_per_cell"]), nodes, boxes)


def _zones(record: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Zoning:
    import shapely

    from gpufair.zonings.polygons import PolygonZones

    content, offsets = arrays["wkb"].tobytes(), arrays["wkb_offsets"].tolist()
    shapes = np.array([content[start:end] for start, end in pairwise(offsets)], object)
    polygons = shapely.from_wkb(shapes, on_invalid="ignore")
    _require(0 < len(polygons) == len(record["names"]) and shapely.is_valid(polygons).all())
    _require(all(polygon.geom_type.endswith("Polygon") and 0 < polygon.area < np.inf for polygon in polygons))
    return PolygonZones(str(record["file"]), tuple(map(str, record["names"])), polygons)
