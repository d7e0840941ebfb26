"""Data sets with a known bias: hotspots, and predictions that are worse for their members."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.experiment.bias.buffering import StopIndex
from gpufair.experiment.bias.planting import PlantedHotspot, Planter
from gpufair.experiment.options import Configuration, PredictorOptions
from gpufair.outcomes.classes import Column
from gpufair.outcomes.controls.choice import match, with_controls
from gpufair.outcomes.records import Covariates, Outcomes, Riders
from gpufair.runtime.errors import require
from gpufair.runtime.log import RunLog
from gpufair.trajectories.records import Stops

CLASSES = {"bernoulli": ("0", "1"), "multinomial": ("a", "b", "c"), "normal": ()}
MEASURES = {"bernoulli": 'rate of prediction "1"', "multinomial": "share of each prediction", "normal": "mean score"}


class Predictor(PredictorOptions):
    """A made-up model. Each person has a *level*, and is drawn for independently.

    The level is the chance of "1" (bernoulli), the chance of "a", with the rest split evenly between "b" and "c"
    (multinomial), or the mean of a score whose standard deviation is 1 (normal). A hotspot lowers it by the magnitude.
    The strata's levels rise evenly from the base rate by the stratum gap.
    """

    def levels(self, people: int, strata: NDArray[np.int32] | None) -> NDArray[np.float64]:
        if strata is None:
            return np.full(people, self.base_rate)
        return self.base_rate + self.stratum_gap * strata / max(1, strata.max())

    def draw(self, levels: NDArray[np.float64], random: np.random.Generator) -> NDArray[np.int32] | NDArray[np.float64]:
        if self.model == "normal":
            return levels + random.standard_normal(len(levels))
        luck = random.random(len(levels))
        if self.model == "bernoulli":
            return (luck < levels).astype(np.int32)
        return (luck >= levels).astype(np.int32) + (luck >= (1 + levels) / 2)


@dataclass(frozen=True, eq=False)
class Dataset:
    outcomes: Outcomes
    hotspots: tuple[PlantedHotspot, ...]  # none at magnitude 0
    affected: NDArray[np.int32]  # ascending positions of everyone in a hotspot
    strata: NDArray[np.int32] | None = None  # which differ in base rate; the audit's controls may divide them


class Injector:
    """Makes any number of data sets on one population. `dataset` may be called from several threads at once."""

    def __init__(
        self,
        ids: pa.Array,
        planter: Planter,
        seed: int,
        predictor: Predictor,
        strata: NDArray[np.int32] | None = None,
    ) -> None:
        self.ids, self.planter, self.seed, self.predictor, self.strata = ids, planter, seed, predictor, strata
        self._levels = predictor.levels(len(ids), strata)
        self.given: tuple[str, ...] = ()
        self.tested_strata = strata
        self.matched_on: Covariates | None = None
        self.riders: Riders | None = None

    def control(self, stops: Stops, given: tuple[str, ...], columns: dict[str, Column], log: RunLog) -> None:
        """Have the data sets audited as --given would. Their predictions stay the same."""
        blank = Outcomes(self.ids, "normal", np.zeros(len(self.ids)), (), self.strata, "", columns=columns)
        controlled = with_controls(blank, stops, given, log)
        self.given, self.tested_strata, self.riders = given, controlled.strata, controlled.riders
        self.matched_on = None if controlled.fitted is None else controlled.covariates

    def matched(self, dataset: Dataset, threads: int) -> Dataset:
        """Matched strata depend on the predictions. A fit limits the whole process's threads, so one runs at a time."""
        if self.matched_on is None:
            return dataset
        return replace(dataset, outcomes=match(dataset.outcomes, self.matched_on, threads))

    @classmethod
    def on_stops(
        cls,
        stops: Stops,
        seed: int = 0,
        predictor: Predictor | None = None,
        polygons: NDArray[np.object_] | None = None,
        strata: NDArray[np.int32] | None = None,
    ) -> "Injector":
        """`polygons` are the base polygons, in the plane of the stops; by default, Voronoi cells."""
        arrays = stops.arrays
        require(
            len(arrays.x_m),
            "Nobody has a stop to put a hotspot on. Check --kind, --stop-radius and --stop-minutes.",
        )
        planter = Planter(StopIndex(arrays.offsets, arrays.x_m, arrays.y_m), seed, polygons, stops)
        return cls(stops.ids, planter, seed, predictor or Predictor(), strata)

    def check(self, configuration: Configuration) -> None:
        """Refuse a configuration that is plainly impossible, before any work is spent."""
        if self.predictor.model != "normal":
            lowest, highest = self._levels.min(), self._levels.max()
            require(
                lowest >= 0 and highest <= 1 + 1e-9,
                f"The strata's rates would run from {lowest:g} to {highest:g}. Change --base-rate or --stratum-gap.",
            )
            require(
                highest - 1 - 1e-9 <= configuration.magnitude <= lowest + 1e-9,
                f"A magnitude of {configuration.magnitude:g} would take a rate outside 0 to 1. Keep --magnitude "
                f"from {highest - 1:g} to {lowest:g}, or change --base-rate.",
            )
        if configuration.magnitude:
            self.planter.check(configuration)

    def dataset(self, configuration: Configuration, number: int = 0) -> Dataset:
        """Data set `number` of a configuration. It depends on the seed and on nothing that was made before it."""
        self.check(configuration)
        magnitude_bits = int(np.float64(configuration.magnitude + 0.0).view(np.uint64))
        shape = (configuration.regions, configuration.stops, configuration.people, configuration.hotspots)
        random = np.random.default_rng([self.seed, 4, number, *shape, magnitude_bits, *[1] * configuration.residents])
        count = configuration.hotspots if configuration.magnitude else 0
        hotspots = tuple(self.planter.plant(configuration, random) for _ in range(count))
        affected = np.unique(np.concatenate([np.empty(0, np.int32), *(hotspot.members for hotspot in hotspots)]))
        levels = self._levels.copy()
        levels[affected] -= configuration.magnitude
        model = self.predictor.model
        values = self.predictor.draw(levels, random)
        outcomes = Outcomes(
            self.ids,
            model,
            values,
            CLASSES[model],
            self.tested_strata,
            MEASURES[model],
            given=self.given,
            riders=self.riders,
        )
        if self.riders and self.riders.comparison.within_riders:  # as `with_riders` leaves them
            outcomes = replace(outcomes, fitted=np.zeros_like(outcomes.terms))
        return Dataset(outcomes, hotspots, affected, self.strata)
