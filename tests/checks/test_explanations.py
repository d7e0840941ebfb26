import numpy as np
import pytest
import shapely

from gpufair.checks.explanations import Explainer, explain_verdict
from gpufair.compute.backend import StopArrays
from gpufair.trajectories.records import Stops
from tests.hotspots.towns import audit, blob, decisions, placed, town, visitors


def uneven_town():
    """Every fourth person has eight stops, and the others one."""
    even = town(3000, 8)
    counts = np.where(np.arange(even.people) % 4 == 0, 8, 1)
    rows, arrays = (np.arange(8) < counts[:, None]).ravel(), even.arrays
    columns = (arrays.x_m, arrays.y_m, arrays.first_day, arrays.last_day, arrays.duration_us)
    kept = StopArrays(np.append(0, counts.cumsum()), *(column[rows] for column in columns))
    return Stops(even.ids, kept, even.crs, even.kind)


def disparity(stops, outcomes):
    done = audit(stops, outcomes)
    return explain_verdict(outcomes, stops, done.findings, done.hotspots(), done.options)


@pytest.mark.parametrize(
    ("area", "broad"), [(blob(700, 900, 200), False), (placed(shapely.box(0, 0, 800, 2000)), True)]
)
def test_a_disparity_is_broad_if_it_holds_many_of_the_people(area, broad):
    stops = town(each=1)
    biased = visitors(stops, area)
    found = disparity(stops, decisions(stops, (biased, 0.1)))
    assert found.broad == broad and found.activity is None
    assert found.people_in_hotspots == pytest.approx(len(biased), rel=0.15)


def test_the_amount_of_data_is_told_as_a_split():
    stops = uneven_town()
    active = stops.counts == 8
    outcomes = decisions(stops, (active, 0.1))
    found = disparity(stops, outcomes)
    assert (found.people_in_hotspots, found.patterns_left) == (0, 0)
    assert (found.activity.least_stops, found.activity.people) == (8, active.sum())
    assert found.activity.inside == pytest.approx(outcomes.values[active].mean())
    assert found.activity.outside == pytest.approx(outcomes.values[~active].mean())


@pytest.mark.parametrize(("make", "share"), [(uneven_town, pytest.approx(0, abs=0.15)), (town, None)])
def test_the_amount_of_data_is_not_blamed_for_a_bias_by_place(make, share):
    stops = make()
    members = visitors(stops, blob(700, 900, 250)).astype(np.int32)
    explainer = Explainer(decisions(stops, (members, 0.1)), stops, [members])
    assert explainer.explain(members, None).share_from_activity == share
