"""The files of `gpufair inject`: predictions, and the truth behind them."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

from gpufair.experiment.configurations import Configuration
from gpufair.experiment.guards import earlier_record, make_folder, require, spare_others_files
from gpufair.experiment.injection import Dataset
from gpufair.experiment.recipe import Recipe
from gpufair.index.container import is_index
from gpufair.inputs.ids import are_row_ids
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.pipeline import open_city
from gpufair.report.atomic import committed_path, replacing_files
from gpufair.report.geography import in_degrees
from gpufair.trajectories.loading import load_stops

FORMAT_VERSION = 1
PREDICTIONS, TRUTH, OUTLINES = FILES = ("predictions.parquet", "truth.json", "truth.geojson")


def run_injection(
    movement: Any,
    configuration: Configuration,
    number: int,
    recipe: Recipe,
    folder: Path,
    options: Options,
    ledger: Ledger,
) -> Dataset:
    """Write data set `number`: the very one that an evaluation with the same seed and recipe audits."""
    require(number >= 0, "--dataset must be 0 or more.")
    make_folder(folder)
    earlier = earlier_record(committed_path(folder, TRUTH), ("format_version", "parameters", "crs", "hotspots"))
    spare_others_files(folder, FILES, FILES if earlier else ())
    stops = open_city(movement, options, ledger).stops if is_index(movement) else load_stops(movement, options, ledger)
    require(
        not are_row_ids(stops.ids),
        "These points have no id column, so predictions could not be joined to them. Add one, or name it with "
        "--columns id=NAME. gpufair evaluate needs none.",
    )
    injector, _, _ = recipe.apply(stops, options, ledger)
    with ledger.stage("injection"):
        dataset = injector.dataset(configuration, number)
    parameters = {**asdict(configuration), **asdict(recipe.predictor), "seed": options.seed, "dataset": number}
    for name, source in (("base_polygons", recipe.base_polygons), ("strata", recipe.strata)):
        parameters[name] = Path(source).name if isinstance(source, str) else None
    _write(dataset, parameters, stops.crs, folder)
    return dataset


def _write(dataset: Dataset, parameters: dict[str, Any], crs: str, folder: Path) -> None:
    outcomes = dataset.outcomes

    def ids(people: NDArray[np.int32]) -> list[Any]:
        return outcomes.ids.take(people).to_pylist()

    truth = {
        "format_version": FORMAT_VERSION,
        "parameters": parameters,
        "crs": crs,
        "people": ids(dataset.affected),
        "hotspots": [
            {
                "hotspot": index,
                "buffer_m": hotspot.buffer_m,
                "regions": shapely.to_wkt(hotspot.regions, rounding_precision=-1).tolist(),
                "people": ids(hotspot.members),
            }
            for index, hotspot in enumerate(dataset.hotspots, 1)
        ],
    }
    features = [
        {
            "type": "Feature",
            "properties": {"hotspot": index, "region": part, "people": len(hotspot.members)},
            "geometry": in_degrees(crs, region).__geo_interface__,
        }
        for index, hotspot in enumerate(dataset.hotspots, 1)
        for part, region in enumerate(hotspot.regions, 1)
    ]
    named = outcomes.model == "multinomial"
    columns = {
        "id": outcomes.ids,
        "prediction": np.array(outcomes.classes)[outcomes.values.astype(int)] if named else outcomes.values,
    }
    if outcomes.strata is not None:
        columns["stratum"] = outcomes.strata
    with replacing_files(folder) as draft:
        pq.write_table(pa.table(columns), draft / PREDICTIONS)
        (draft / TRUTH).write_text(json.dumps(truth), encoding="utf-8")
        (draft / OUTLINES).write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")
