import numpy as np
import pyarrow.parquet as pq
import pytest

import gpufair
from gpufair.experiment.city import simulation
from gpufair.experiment.city.simulation import Simulation
from gpufair.runtime.errors import InputError


def written(folder, name, threads=1, **settings):
    gpufair.simulate(**settings, threads=threads).save(folder, fixes=name == "fixes")
    return pq.read_table(folder / f"{name}.parquet").to_pandas()


def test_routines_have_the_papers_rate_of_stops_and_never_overlap(tmp_path):
    stops = written(tmp_path, "stops", people=6000)  # more than one part
    assert list(stops.columns) == ["id", "lon", "lat", "start", "end"]
    assert stops.id.unique().tolist() == list(range(6000))
    assert len(stops) / 6000 / 10 == pytest.approx(4.6, abs=0.15)
    assert (stops.end - stops.start).min() > np.timedelta64(14, "m")
    assert (stops.start - stops.groupby("id").end.shift()).min() > np.timedelta64(0, "s")
    assert (stops.end.max() - stops.start.min()).days == 10


def test_people_sleep_at_home_and_share_buildings():
    ((_, diary),) = Simulation(people=2000, days=3, side_m=3000).diaries()
    homes = diary.position_m[diary.offsets[:-1]]
    asleep = (diary.start_s < 86_400 + 5 * 3600) & (diary.end_s > 86_400 + 5 * 3600)
    assert np.abs(diary.position_m[asleep] - homes).max() < 20
    housemates = (np.abs(homes[:, None] - homes) < 20).sum(axis=1) - 1
    evenly_spread = 2000 * np.pi * 20**2 / 3000**2
    assert housemates.mean() > 5 * evenly_spread


def test_density_stays_the_papers():
    assert Simulation().width_m ** 2 == pytest.approx(4690 * 4830)
    assert Simulation(people=400_000).width_m == pytest.approx(2 * Simulation().width_m)


def test_the_seed_decides_everything_and_threads_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "FIXES_A_TABLE", 3000)
    first = written(tmp_path, "fixes", people=21, days=1)
    assert first.equals(written(tmp_path, "fixes", people=21, days=1, threads=3))
    assert not first.equals(written(tmp_path, "fixes", people=21, days=1, seed=1))


def test_fixes_come_every_two_minutes_and_lie_at_the_stops(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "FIXES_A_TABLE", 5000)
    monkeypatch.setattr(simulation, "PERSON_DAYS_A_PART", 16)
    fixes = written(tmp_path, "fixes", people=20, days=2, side_m=4000)
    assert list(fixes.columns) == ["id", "time", "lon", "lat"]
    assert len(fixes) == 20 * 2 * 720
    assert (fixes.groupby("id").time.diff().dropna() == np.timedelta64(2, "m")).all()
    pairs = fixes.merge(pq.read_table(tmp_path / "stops.parquet").to_pandas(), on="id")
    during = pairs[pairs.time.between(pairs.start, pairs.end)]
    error_m = np.hypot((during.lon_x - during.lon_y) * 92_650, (during.lat_x - during.lat_y) * 110_920)
    assert len(during) > 0.9 * len(fixes)
    assert 1 < error_m.max() < 5


def test_a_failure_leaves_the_earlier_city_whole(tmp_path, monkeypatch):
    written(tmp_path, "stops", people=10)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(simulation, "live", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        written(tmp_path, "fixes", people=20)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("settings", [{"people": 0}, {"days": 0}, {"side_m": float("nan")}, {"seed": -1}])
def test_impossible_settings_name_their_option(settings):
    with pytest.raises(InputError, match="--" + next(iter(settings)).replace("_", "-")):
        Simulation(**settings)


@pytest.mark.parametrize("name", ["stops", "fixes"])
def test_only_a_simulated_file_is_replaced(tmp_path, name):
    written(tmp_path, name, people=3, days=1)
    path = tmp_path / f"{name}.parquet"
    city = pq.read_table(path)
    assert written(tmp_path, name, people=2, days=1, seed=5).id.max() == 1
    for theirs in (city[1:], city[:0], city.drop_columns("lat"), None):
        pq.write_table(theirs, path) if theirs is not None else path.write_text("mine")
        before = path.read_bytes()
        with pytest.raises(InputError, match=f"{name}.parquet is not from an earlier run"):
            written(tmp_path, name, people=2, days=1)
        assert path.read_bytes() == before
