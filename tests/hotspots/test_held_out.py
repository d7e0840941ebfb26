from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gpufair
from gpufair.hotspots.conditions import Whereabouts
from gpufair.hotspots.estimates import Comparison
from gpufair.hotspots.evidence import Evidence
from gpufair.hotspots.fitting.outlines import OutlineFitter
from gpufair.hotspots.held_out import FOLDS, deal_folds, held_out_members
from gpufair.hotspots.records import Region
from gpufair.outcomes.records import RiderComparison, Riders
from gpufair.runtime.options import ScanOptions
from tests.cities import CRS
from tests.hotspots.towns import ORIGIN_M, blob, checked_hotspots, decisions, overlap, town, visitors
from tests.oracles.hotspots import Town


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_is_the_slope_within_strata_with_households_as_clusters(seed):
    random, households = np.random.default_rng(seed), np.arange(4000) // 4
    strata, members = random.integers(20, size=4000), (random.random(1000) < 0.3)[households]
    values = strata + 0.5 * members + random.normal(size=1000)[households] + random.normal(size=4000)
    people = pd.DataFrame({"value": values, "stratum": strata, "household": households})
    slope, z = Town(None, people, CRS).gap(members)
    estimate = Comparison(values, strata, households).gap(np.flatnonzero(members))
    assert estimate.gap == pytest.approx(slope) and estimate.z == pytest.approx(z, rel=0.02)


def test_a_few_members_who_all_agree_do_not_make_a_rare_result_certain():
    outcomes = replace(decisions(town(2000)), values=(np.arange(2000) >= 1900).astype(np.int32))
    low, high = Comparison.of(outcomes).gap(np.arange(20)).interval()
    assert low < -0.05 and high > 0


def test_households_and_matched_strata_stay_in_one_fold():
    people = np.arange(3000, dtype=np.int32)
    households, strata = people // 2, people // 12 * 2 + people % 2
    folds = pd.Series(deal_folds(replace(decisions(town(3000)), households=households, strata=strata)))
    assert folds.groupby(households).nunique().max() == folds.groupby(strata).nunique().max() == 1
    assert folds.value_counts().tolist() == [3000 // FOLDS] * FOLDS


def test_a_riders_trips_stay_in_one_fold_unless_riders_are_few():
    def folds_of_a_rider(riders):
        of_trip = np.arange(3000, dtype=np.int32) % riders
        outcomes = replace(decisions(town(3000)), riders=Riders(of_trip, RiderComparison("id", riders, 0)))
        return set(pd.Series(deal_folds(outcomes)).groupby(of_trip).nunique())

    assert (folds_of_a_rider(300), folds_of_a_rider(3)) == ({1}, {FOLDS})


def test_an_interval_of_rates_ends_at_a_hundred_points():
    stops = town(1500, 1)
    (hotspot,) = checked_hotspots(stops, decisions(stops, (visitors(stops, blob(700, 900, 250)), 0.0), base=1.0))
    assert hotspot.held_out_interval[0] == -1 <= hotspot.held_out_gap < -0.9


def test_a_folds_own_results_do_not_move_the_outline_that_it_is_tested_in():
    stops, regions = town(each=1), [Region(blob(1000, 1000, 300), None)]
    outcomes, whereabouts = decisions(stops, (visitors(stops, regions[0].outline), 0.3)), Whereabouts(stops)
    folds = deal_folds(outcomes)

    def redraw(evidence, random):
        return OutlineFitter(whereabouts, evidence).redrawn(regions, random)

    def held_out(values):
        evidence = Evidence(replace(outcomes, values=values), whereabouts.everyone, ScanOptions.pick({}))
        return held_out_members(redraw, evidence, folds, whereabouts, 1)

    moved = np.setxor1d(held_out(outcomes.values), held_out(outcomes.values ^ (folds == 0)))
    assert set(folds[moved]) == set(range(1, FOLDS))


def test_refits_that_find_people_with_a_wider_gap_do_not_speak_for_the_hotspot(monkeypatch):
    stops = town(each=1)
    first, second = visitors(stops, blob(600, 600, 300)), visitors(stops, blob(1500, 1500, 250))
    outcomes = decisions(stops, (first, 0.2), (second, 0.25))
    assert len(checked_hotspots(stops, outcomes)) == 2
    monkeypatch.setattr("gpufair.hotspots.search.held_out_members", lambda *_: np.flatnonzero(outcomes.values == 0))
    (hotspot,) = checked_hotspots(stops, outcomes)
    assert (hotspot.held_out_gap, hotspot.held_out_interval) == (None, None)


def test_the_held_out_gap_is_net_of_strata():
    stops = town(each=1)
    truth, strata = visitors(stops, blob(700, 900, 300)), (np.arange(stops.people) % 4 == 0).astype(np.int32)
    strata[truth] ^= 1
    rates = 0.9 - 0.5 * strata - 0.35 * np.isin(np.arange(stops.people), truth)
    (hotspot,) = checked_hotspots(stops, decisions(stops, (slice(None), rates), strata=strata))
    low, high = hotspot.held_out_interval
    assert hotspot.gap < -0.5 < low < -0.35 < high < -0.25


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{"given": ["income"]}, {"metric": "calibration"}, {"metric": "residuals"}])
def test_matching_finds_the_bias_and_not_the_district_that_it_explains(options):
    stops, random = town(5000, 1), np.random.default_rng(0)
    x_m, y_m = stops.arrays.x_m, stops.arrays.y_m
    income = (x_m - ORIGIN_M[0]) / 500 + random.normal(size=stops.people)
    chance, biased = 0.4 + 0.55 * expit(income - 2), visitors(stops, blob(1400, 1000, 300))
    drawn = random.random(stops.people) < chance - 0.4 * np.isin(np.arange(stops.people), biased)
    columns = {"prediction": 1 * drawn} if "given" in options else {"prediction": chance, "truth": 1 * drawn}
    table = pd.DataFrame({"x": x_m, "y": y_m, "income": income, **columns})
    result = gpufair.audit(table, crs=CRS, resolutions=(250, 500), shifts=2, permutations=99, threads=1, **options)
    (hotspot,) = result.summary["hotspots"]
    effect = 0.4 if options.get("metric") == "residuals" else -0.4
    assert overlap(np.flatnonzero(result.people["hotspot"].notna()), biased) > 0.8
    assert hotspot["held_out_gap"] == pytest.approx(effect, abs=0.07)
    assert hotspot["net_gap"] == pytest.approx(effect, abs=0.1)
