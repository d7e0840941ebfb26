"""From the user's files to an injector: the population, its strata and the base polygons."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpufair.errors import InputError
from gpufair.experiment.guards import require
from gpufair.experiment.injection import Injector, Predictor
from gpufair.inputs.arrays import take, to_numpy
from gpufair.inputs.ids import match_ids
from gpufair.inputs.predictions import read_predictions
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.trajectories.records import Stops
from gpufair.zonings.files import read_zones


@dataclass(frozen=True)
class Recipe:
    """How data sets are made, apart from their configuration."""

    predictor: Predictor = field(default_factory=Predictor)
    base_polygons: str | None = None
    strata: Any = None  # a table of id and stratum

    def apply(self, stops: Stops, options: Options, ledger: Ledger) -> tuple[Injector, Stops, NDArray[np.int64]]:
        """An injector, the stops of its population, and that population's positions in `stops`."""
        people, strata = np.arange(stops.people), None
        if self.strata is not None:
            people, strata = _read_strata(self.strata, stops, options, ledger)
            stops = stops.of_people(people)
        elif "stratum" in options.columns:
            raise InputError("--columns names a stratum, but no file of strata was given. Add --strata FILE.")
        polygons = None if self.base_polygons is None else read_zones(self.base_polygons, stops.crs, ledger)[1]
        with ledger.stage("index of stops"):
            injector = Injector.on_stops(stops, options.seed, self.predictor, polygons, strata)
        if polygons is not None:
            ledger.notice(f"{len(injector.planter.polygons):,} of {len(polygons):,} base polygons lie over the stops.")
        return injector, stops, people


def _read_strata(
    source: Any, stops: Stops, options: Options, ledger: Ledger
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The people who have a stratum, and its number. Strata are numbered in sorted order."""
    # The file has the shape of a table of predictions, one value for each id, and so is read as one.
    columns = {role: name for role, name in options.columns.items() if role != "stratum"}
    columns["prediction"] = options.columns.get("stratum", "stratum")
    try:
        table = read_predictions(source, replace(options, columns=columns), Ledger())
    except InputError as error:
        cause = str(error).replace("--columns prediction=", "--columns stratum=")
        raise InputError(
            f"--strata is read like predictions, and needs an id and a stratum (--columns stratum=NAME): {cause}"
        ) from None
    people, rows = match_ids(stops.ids, table.ids)
    require(len(people), f"{table.name} has no id in common with the movement data. Check --strata and --columns.")
    ledger.drop("people_with_no_stratum", stops.people - len(people))
    ledger.drop("people_with_no_movement", len(table.ids) - len(people))
    strata = to_numpy(pc.rank(take(table.prediction, rows), tiebreaker="dense"), np.int64) - 1
    ledger.notice(f"{len(people):,} of {stops.people:,} people are in the {strata.max() + 1:,} strata of {table.name}.")
    return people, strata.astype(np.int32)
