"""What a result of any release says of its hotspots and of its people."""

import json
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.records import HOME, Condition, Region
from gpufair.inputs.arrays import one_array
from gpufair.inputs.values.ids import are_row_ids, match_ids
from gpufair.report.folder import HOTSPOTS, PEOPLE
from gpufair.report.result import AuditResult
from gpufair.report.words.places import is_home
from gpufair.runtime.errors import InputError
from gpufair.trajectories.plane import from_wgs84
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import VisitKind

ROUNDING_M = 0.001  # of a stored outline. A stop on its boundary must stay inside
ROW_NUMBERS_NOTICE = "known by its row number"


class StoredAudit:
    def __init__(self, result: AuditResult) -> None:
        self.summary, self._files = result.summary, result._files
        if self.summary["parameters"]["verdict_only"]:
            raise InputError("The result holds no outlines to apply. Run the audit again without --verdict-only.")
        if not self.summary["hotspots"]:
            raise InputError(
                f"The result has no hotspot to confirm: its verdict is {result.verdict}, and it draws no outline. "
                "To examine other predictions, give them to gpufair audit."
            )

    @property
    def needed_options(self) -> dict[str, Any]:
        """With which movement must be read for the hotspots' conditions."""
        kinds = [_kind(region) for hotspot in self.summary["hotspots"] for region in hotspot["regions"]]
        hours = [kind.window.name for kind in kinds if kind.window]
        return {"hours": hours or None, "routes": any(kind.event == "passing" for kind in kinds)}

    def members(self, stops: Stops) -> list[NDArray[np.int64]]:
        """For each hotspot, those of these people whom the audit would have counted in it."""
        whereabouts, features = Whereabouts(stops), json.loads(self._files[HOTSPOTS])["features"]
        found, free = [], whereabouts.everyone
        for hotspot in self.summary["hotspots"]:
            own = [one for one in features if one["properties"]["hotspot"] == hotspot["number"]]
            regions = [_region(*pair, stops.crs) for pair in zip(hotspot["regions"], own, strict=True)]
            found.append(whereabouts.meeting(free, regions))
            if "net_gap" not in hotspot:  # such results count a person only in the first hotspot that they fit
                free = np.setdiff1d(free, found[-1], assume_unique=True)
        return found

    def were_audited(self, ids: pa.Array) -> NDArray[np.bool_] | None:
        """For each of these people. None if they, or those of the audit, have only row numbers."""
        if are_row_ids(ids) or any(ROW_NUMBERS_NOTICE in notice for notice in self.summary["notices"]):
            return None
        earlier = pq.ParquetFile(pa.BufferReader(self._files[PEOPLE])).read(["id"])["id"]
        audited = np.zeros(len(ids), bool)
        audited[match_ids(ids, one_array(earlier))[0]] = True
        return audited


def _kind(about: dict[str, Any]) -> VisitKind:
    try:
        return VisitKind.from_record(about)
    except ValueError as error:
        raise InputError(f"The result cannot be applied, as {error}. Upgrade gpufair.") from error


def _region(about: dict[str, Any], feature: dict[str, Any], crs: str) -> Region:
    project = partial(from_wgs84, crs)
    outline = shapely.transform(
        shapely.geometry.shape(feature["geometry"]), lambda points: np.column_stack(project(*points.T))
    )
    if not np.isfinite(shapely.get_coordinates(outline)).all():  # on the far side of the Earth from these stops
        outline = shapely.Polygon()
    condition = HOME if is_home(about) else Condition.of_kind(_kind(about), about.get("least_stops") or 1)
    return Region(outline.buffer(ROUNDING_M, join_style="mitre"), about["name"], condition)
