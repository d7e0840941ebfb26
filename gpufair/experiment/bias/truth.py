"""What `inject` gives: predictions, and the truth behind them."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

from gpufair.experiment.bias.injection import Dataset, Predictor
from gpufair.experiment.bias.population import make_injector, reading_for
from gpufair.experiment.options import Configuration, PopulationOptions
from gpufair.index.container import is_index
from gpufair.inputs.values.ids import are_row_ids
from gpufair.pipeline.stages import open_city
from gpufair.report.geography import in_degrees
from gpufair.runtime.errors import require
from gpufair.runtime.files.atomic import committed_path, replacing_files
from gpufair.runtime.files.output_folders import earlier_record, make_folder, spare_others_files
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.trajectories.loading import load_stops

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
PREDICTIONS, TRUTH, OUTLINES = FILES = ("predictions.parquet", "truth.json", "truth.geojson")


class InjectedBias:
    """Made-up predictions, and the truth behind them. Get one from `gpufair.inject`."""

    def __init__(
        self, dataset: Dataset, parameters: dict[str, Any], crs: str, trip_columns: tuple[str, ...] | None = None
    ) -> None:
        """`trip_columns` name a trip's id, or its rider's and its own, where the predictions are of trips."""
        self._dataset, self._parameters, self._crs, self._trip_columns = dataset, parameters, crs, trip_columns

    @property
    def predictions(self) -> "pd.DataFrame":
        """`id` (for trips, their own id columns), `prediction` and, with strata, `stratum`."""
        return self._table().to_pandas()

    @property
    def affected(self) -> list[Any]:
        """The ids of the people in any hotspot."""
        return self._ids(self._dataset.affected)

    @property
    def truth(self) -> dict[str, Any]:
        """What truth.json holds: the parameters, and each hotspot's people and regions in the plane."""
        hotspots = [
            {
                "hotspot": index,
                "buffer_m": hotspot.buffer_m,
                "regions": shapely.to_wkt(hotspot.regions, rounding_precision=-1).tolist(),
                **({"visits": [kind.record() for kind in hotspot.kinds]} if hotspot.kinds else {}),
                "people": self._ids(hotspot.members),
            }
            for index, hotspot in enumerate(self._dataset.hotspots, 1)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "parameters": dict(self._parameters),
            "crs": self._crs,
            "people": self.affected,
            "hotspots": hotspots,
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write predictions.parquet, truth.json and truth.geojson, replacing only those of an earlier injection."""
        check_folder(Path(folder))
        features = [
            {
                "type": "Feature",
                "properties": {"hotspot": index, "region": part, "people": len(hotspot.members)}
                | (hotspot.kinds[part - 1].record() if hotspot.kinds else {}),
                "geometry": in_degrees(self._crs, region).__geo_interface__,
            }
            for index, hotspot in enumerate(self._dataset.hotspots, 1)
            for part, region in enumerate(hotspot.regions, 1)
        ]
        with replacing_files(folder) as draft:
            pq.write_table(self._table(), draft / PREDICTIONS)
            (draft / TRUTH).write_text(json.dumps(self.truth), encoding="utf-8")
            (draft / OUTLINES).write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")

    def __repr__(self) -> str:
        dataset, who = self._dataset, "people" if self._trip_columns is None else "trips"
        return f"{len(dataset.outcomes.values):,} predictions with a bias against {len(dataset.affected):,} {who}"

    def _ids(self, people: NDArray[np.int32]) -> list[Any]:
        return self._dataset.outcomes.ids.take(people).to_pylist()

    def _table(self) -> pa.Table:
        outcomes = self._dataset.outcomes
        named = outcomes.model == "multinomial"
        keys, ids = self._trip_columns or ("id",), [outcomes.ids]
        if len(keys) == 2:
            ids = [pc.list_element(pc.split_pattern(outcomes.ids, " / ", max_splits=1), part) for part in (0, 1)]
        columns = {
            **dict(zip(keys, ids, strict=True)),
            "prediction": np.array(outcomes.classes)[outcomes.values.astype(int)] if named else outcomes.values,
        }
        if self._dataset.strata is not None:
            columns["stratum"] = self._dataset.strata
        return pa.table(columns)


def check_folder(folder: Path) -> None:
    make_folder(folder)
    earlier = earlier_record(committed_path(folder, TRUTH), ("format_version", "parameters", "crs", "hotspots"))
    spare_others_files(folder, FILES, FILES if earlier else ())


def run_injection(
    movement: Any,
    configuration: Configuration,
    number: int,
    predictor: Predictor,
    population: PopulationOptions,
    options: AuditOptions,
    log: RunLog,
) -> InjectedBias:
    """Data set `number`: the very one that an evaluation with the same options audits."""
    with reading_for(configuration, options) as wider:
        if is_index(movement):
            stops = open_city(movement, wider, log).stops
        else:
            stops = load_stops(movement, wider.reading, wider.stops, log)
    rows, role = ("trips", "trip") if stops.unit == "trip" else ("points", "id")
    require(
        not are_row_ids(stops.ids),
        f"These {rows} have no id column, so predictions could not be joined to them. Add one, or name it with "
        f"--columns {role}=NAME. gpufair evaluate needs none.",
    )
    injector, _, _ = make_injector(stops, predictor, population, options, log)
    with log.stage("injection"):
        dataset = injector.dataset(configuration, number)
    parameters = {**asdict(configuration), **asdict(predictor), "seed": population.seed, "dataset": number}
    for name, source in (("base_polygons", population.base_polygons), ("strata", population.strata)):
        parameters[name] = Path(source).name if isinstance(source, str | os.PathLike) else None
    return InjectedBias(dataset, parameters, stops.crs, stops.id_columns if stops.unit == "trip" else None)
