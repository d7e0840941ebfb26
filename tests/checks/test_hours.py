import numpy as np
import pytest

from tests.trips.rides import audit, rides


@pytest.mark.parametrize("riders", [True, False])
@pytest.mark.parametrize("everywhere", [True, False])
def test_a_surge_everywhere_is_not_laid_on_a_place(everywhere, riders):
    trips = rides([10] * 150, areas=6).drop(columns=[] if riders else "rider_id")
    evening = trips["start_time"].dt.hour.between(17, 21)
    surged = evening & (everywhere | (trips["from_area"] == 0))
    trips = trips.assign(evening=evening, prediction=3 * surged + np.random.default_rng(0).normal(size=len(trips)))
    summary = audit(trips, hours="17-22", verdict_only=False).summary
    assert summary["hotspots"][0]["regions"][0]["hours"] == "17-22"
    assert any("The hours, and not the place" in one for one in summary["warnings"]) == everywhere
    assert (audit(trips, hours="17-22", given="evening").verdict == "unfair") != everywhere
