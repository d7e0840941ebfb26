"""From the user's files to an injector: the population, its strata and the base polygons."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.experiment.bias.injection import Injector, Predictor
from gpufair.experiment.options import PopulationOptions
from gpufair.inputs.arrays import take, to_numpy
from gpufair.inputs.predictions import read_predictions
from gpufair.inputs.values.ids import match_ids
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from gpufair.trajectories.records import Stops
from gpufair.zonings.files import read_zones


def make_injector(
    stops: Stops, predictor: Predictor, options: PopulationOptions, reading: ReadingOptions, log: RunLog
) -> tuple[Injector, Stops, NDArray[np.int64]]:
    """An injector, the stops of its population, and that population's positions in `stops`."""
    require(
        "household" not in reading.columns,
        "Made-up predictions are drawn for each person alone, so households play no part. Take them out of --columns.",
    )
    people, strata = np.arange(stops.people), None
    if options.strata is not None:
        people, strata = _read_strata(options.strata, stops, reading, log)
        stops = stops.of_people(people)
    elif "stratum" in reading.columns:
        raise InputError("--columns names a stratum, but no file of strata was given. Add --strata FILE.")
    polygons = None if options.base_polygons is None else read_zones(options.base_polygons, stops.crs, log)[1]
    with log.stage("index of stops"):
        injector = Injector.on_stops(stops, options.seed, predictor, polygons, strata)
    if polygons is not None:
        log.notice(f"{len(injector.planter.polygons):,} of {len(polygons):,} base polygons lie over the stops.")
    return injector, stops, people


def _read_strata(
    source: Any, stops: Stops, options: ReadingOptions, log: RunLog
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The people who have a stratum, and its number. Strata are numbered in sorted order."""
    # The file has the shape of a table of predictions, one value for each id, and so is read as one.
    columns = {role: name for role, name in options.columns.items() if role != "stratum"}
    columns["prediction"] = options.columns.get("stratum", "stratum")
    try:
        table = read_predictions(source, replace(options, columns=columns), RunLog())
    except InputError as error:
        cause = str(error).replace("--columns prediction=", "--columns stratum=")
        raise InputError(
            f"--strata is read like predictions, and needs an id and a stratum (--columns stratum=NAME): {cause}"
        ) from None
    people, rows = match_ids(stops.ids, table.ids)
    require(len(people), f"{table.name} has no id in common with the movement data. Check --strata and --columns.")
    log.drop("people_with_no_stratum", stops.people - len(people))
    log.drop("people_with_no_movement", len(table.ids) - len(people))
    strata = to_numpy(pc.rank(take(table.prediction, rows), tiebreaker="dense"), np.int64) - 1
    log.notice(f"{len(people):,} of {stops.people:,} people are in the {strata.max() + 1:,} strata of {table.name}.")
    return people, strata.astype(np.int32)
