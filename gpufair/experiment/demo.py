"""The small city of `gpufair demo`."""

import numpy as np
import pyarrow as pa

from gpufair.experiment.bias.buffering import StopIndex
from gpufair.experiment.bias.injection import Injector, Predictor
from gpufair.experiment.bias.planting import Planter
from gpufair.experiment.city.simulation import Simulation, numeric_table
from gpufair.experiment.options import Configuration

# Few enough person-days for the simulator to make in one part, and wide enough that no cell holds half of the people.
DEMO_CITY = Simulation(people=10_000, days=5, side_m=7_000.0)
DEMO_BIAS = Configuration(people=300)


def make_demo_city() -> tuple[pa.Table, pa.Table, str]:
    """Stops, predictions, and a sentence on the bias that was planted in them."""
    ((first_id, diary),) = DEMO_CITY.diaries()
    ids = np.arange(DEMO_CITY.people)
    id_column = numeric_table(pa.schema({"id": pa.int64()}), ids).column(0).chunk(0)
    index = StopIndex(diary.offsets, diary.position_m.real.copy(), diary.position_m.imag.copy())
    predictor = Predictor()
    dataset = Injector(id_column, Planter(index, DEMO_CITY.seed), DEMO_CITY.seed, predictor).dataset(DEMO_BIAS)
    schema = pa.schema({"id": pa.int64(), "prediction": pa.int64()})
    planted = (
        f"Of {DEMO_CITY.people:,} simulated people, the {len(dataset.affected):,} who stop in both of two regions were "
        f"given a {predictor.base_rate - DEMO_BIAS.magnitude:.0%} chance of a positive prediction, and everyone else "
        f"{predictor.base_rate:.0%}."
    )
    predictions = numeric_table(schema, ids, dataset.outcomes.values.astype(np.int64))
    return DEMO_CITY.stop_table(first_id, diary), predictions, planted
