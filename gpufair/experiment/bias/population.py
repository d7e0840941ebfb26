"""From the user's files to an injector: the population, its strata and columns, and the base polygons."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.experiment.bias.injection import Injector, Predictor
from gpufair.experiment.options import Configuration, PopulationOptions
from gpufair.inputs.arrays import take, to_numpy
from gpufair.inputs.names import HOME_ROLES
from gpufair.inputs.predictions import read_people_columns, read_predictions
from gpufair.inputs.values.ids import match_ids
from gpufair.outcomes.choice import named_columns
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions, ReadingOptions
from gpufair.trajectories.known_homes import with_known_homes
from gpufair.trajectories.records import Stops
from gpufair.zonings.files import read_zones


@contextmanager
def reading_for(configuration: Configuration, options: AuditOptions) -> Iterator[AuditOptions]:
    """The movement data is read with what the bias needs too, whether or not the audit looks for it."""
    reading = options.reading
    hours = (*reading.hours, configuration.during) if configuration.during else reading.hours
    try:
        yield replace(options, reading=replace(reading, hours=hours, routes=reading.routes or configuration.passing))
    except InputError as error:  # which must name the flag that was given, except as one of `prepare`
        message = str(error) if reading.hours else str(error).replace("--hours", "--during")
        error.args = (message if reading.routes else re.sub("(?<!again with )--routes", "--passing", message),)
        raise


def make_injector(
    stops: Stops, predictor: Predictor, population: PopulationOptions, options: AuditOptions, log: RunLog
) -> tuple[Injector, Stops, NDArray[np.int64]]:
    """An injector under the audit's controls, the stops of its population, and their positions in `stops`."""
    reading, source, wanted = options.reading, population.strata, options.outcomes.given_columns
    require(
        "household" not in reading.columns,
        "Made-up predictions are drawn for each person alone, so households play no part. Take them out of --columns.",
    )
    described = bool(wanted or set(HOME_ROLES) & set(reading.columns))
    if source is None and described:
        raise InputError(
            "Made-up predictions have no columns to give and no homes. Add --strata FILE, with an id and those columns."
        )
    require(
        source is not None or "stratum" not in reading.columns,
        "--columns names a stratum, but no file of strata was given. Add --strata FILE.",
    )
    table = read_people_columns(source, reading, log, dict.fromkeys(wanted, "--given")) if described else None
    people, strata, columns = np.arange(stops.people), None, {}
    if source is not None and (table is None or table.has_stratum or "stratum" in reading.columns):
        people, strata = _read_strata(source, stops, reading, log)
    elif table is not None:
        people = _joined(stops, table.ids, table.name, "people_not_in_the_table", log)[0]
    stops = stops.of_people(people)
    if table is not None:
        rows = match_ids(stops.ids, table.ids)[1]
        columns = named_columns(table.columns, table.name, rows)
        stops = with_known_homes(stops, table.homes, rows, reading.crs)
    polygons = None if population.base_polygons is None else read_zones(population.base_polygons, stops.crs, log)[1]
    with log.stage("index of stops"):
        injector = Injector.on_stops(stops, population.seed, predictor, polygons, strata)
    if polygons is not None:
        log.notice(f"{len(injector.planter.polygons):,} of {len(polygons):,} base polygons lie over the stops.")
    injector.control(stops, options.outcomes.given, columns, log)
    return injector, stops, people


def _joined(
    stops: Stops, ids: pa.Array, name: str, cause: str, log: RunLog
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The people who are in both, and their rows of the table. `cause` is what the others are counted under."""
    people, rows = match_ids(stops.ids, ids)
    require(len(people), f"{name} has no id in common with the movement data. Check --strata and --columns.")
    log.drop(cause, stops.people - len(people))
    log.drop("people_with_no_movement", len(ids) - len(people))
    return people, rows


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
    people, rows = _joined(stops, table.ids, table.name, "people_with_no_stratum", log)
    strata = to_numpy(pc.rank(take(table.prediction, rows), tiebreaker="dense"), np.int64) - 1
    log.notice(f"{len(people):,} of {stops.people:,} people are in the {strata.max() + 1:,} strata of {table.name}.")
    return people, strata.astype(np.int32)
