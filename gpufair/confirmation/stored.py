"""What a result of any release says of its hotspots and of its people."""

import json
from functools import partial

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

    def members(self, stops: Stops) -> list[NDArray[np.int64]]:
        """For each hotspot, those of these people whom the audit would have counted in it."""
        whereabouts, features = Whereabouts(stops), json.loads(self._files[HOTSPOTS])["features"]
        found, free = [], whereabouts.everyone
        for hotspot in self.summary["hotspots"]:
            own = [one for one in features if one["properties"]["hotspot"] == hotspot["number"]]
            found.append(whereabouts.meeting(free, [_region(one, stops.crs) for one in own]))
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


def _region(feature: dict, crs: str) -> Region:
    about = feature["properties"]
    project = partial(from_wgs84, crs)
    outline = shapely.transform(
        shapely.geometry.shape(feature["geometry"]), lambda points: np.column_stack(project(*points.T))
    )
    if not np.isfinite(shapely.get_coordinates(outline)).all():  # on the far side of the Earth from these stops
        outline = shapely.Polygon()
    condition = HOME if is_home(about) else Condition(about.get("least_stops", 1))
    return Region(outline.buffer(ROUNDING_M, join_style="mitre"), about["name"], condition)
