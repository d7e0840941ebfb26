import re
from dataclasses import replace

import numpy as np
import pytest

from gpufair.checks.explanations import ActivitySplit, Disparity
from gpufair.hotspots.records import HOME
from gpufair.report.building import build_result
from gpufair.report.words.figures import p_text
from gpufair.report.words.groups import COUNTED_ONCE, HELD_OUT, OVERLAPPING, hotspot_caveat
from tests.report.audits import AFFECTED, PEOPLE, assessment, contents


def test_a_finding_gives_rates_direction_label_and_p_value():
    text = build_result(assessment()).describe()
    assert text.startswith("Unfair")
    for words in ("40 people", "25.0%, lower than the 60.0%", '"yes" is taken as the favourable', "p = 0.001"):
        assert words in text
    assert "none of 999" in text and "overstated" in text
    assert not re.search("because|cause|intent|discriminat", text)


def test_no_evidence_is_never_called_fair():
    text = build_result(assessment(unfair=False)).describe()
    assert text.startswith("No evidence")
    assert "399 of 999" in text and "does not prove" in text and "chance alone" in text
    assert "fair" not in text.lower()


def test_an_error_rate_has_no_favourable_label():
    audit = assessment(metric="errors", direction="higher")
    text = build_result(replace(audit, outcomes=replace(audit.outcomes, measure="error rate"))).describe()
    assert "error rate" in text and "only for groups where it is higher" in text and "favourable" not in text


def test_a_gap_shows_when_the_mean_dwarfs_it():
    audit = assessment(verdict_only=True, tolerance=0.5)
    values = 1e6 + np.where(np.arange(PEOPLE) < AFFECTED, 0.002, 0.0)
    outcomes = replace(audit.outcomes, model="normal", values=values, classes=(), measure="mean score")
    text = build_result(replace(audit, outcomes=outcomes)).describe()
    assert "1,000,000.00200, higher than the 1,000,000.00000" in text
    assert "within the tolerance of 0.5" in text


def test_with_strata_the_direction_is_against_what_they_predict():
    audit = assessment()
    hotspot = replace(audit.hotspots[0], expected=0.1)
    text = build_result(replace(audit, hotspots=[hotspot])).describe()
    assert "25.0%, higher than the 10.0% that their strata predict" in text


@pytest.mark.parametrize(("p_value", "text"), [(1.0, "1"), (0.001, "0.001"), (1e-6, "0.000001"), (0.01049, "0.0105")])
def test_a_p_value_is_never_rounded_to_zero(p_value, text):
    assert p_text(p_value) == text


def test_neither_side_of_a_threshold_is_called_favourable():
    assert "favourable" not in build_result(assessment(threshold=0.5)).describe()


def test_several_hotspots_say_that_they_may_share_people(tmp_path):
    audit = assessment()
    (first,) = audit.hotspots
    second = replace(first, number=2, members=first.members + AFFECTED, regions=first.regions * 2)
    result = build_result(replace(audit, hotspots=[first, second]))
    result.save(tmp_path)
    assert "in each of 4 places: an area" in result.describe()
    assert OVERLAPPING in result.describe() and OVERLAPPING.encode() in contents(tmp_path)["report.html"]
    assert OVERLAPPING not in build_result(audit).describe()
    released = result.summary
    del released["hotspots"][0]["net_gap"]
    assert COUNTED_ONCE in hotspot_caveat(released)


@pytest.mark.parametrize(
    ("interval", "words", "doubted"),
    [((-0.4, -0.1), "10.0 to 40.0", False), ((-0.55, 0.05), "55.0 lower to 5.0 higher", True)],
)
def test_the_held_out_gap_comes_first(tmp_path, interval, words, doubted):
    audit = assessment()
    hotspot = replace(audit.hotspots[0], held_out_gap=-0.25, held_out_interval=interval)
    result = build_result(replace(audit, hotspots=[hotspot]))
    result.save(tmp_path)
    for text in (result.describe(), contents(tmp_path)["report.html"].decode().partition("<body")[2]):
        assert text.index("25.0 percentage points lower") < text.index(words) < text.index("60.0%")
        assert HELD_OUT in text and ("do not confirm" in text) == doubted


@pytest.mark.parametrize("known", [True, False])
def test_people_are_said_to_live_somewhere_only_if_that_is_known(tmp_path, known):
    audit = assessment()
    regions = (replace(audit.hotspots[0].regions[0], condition=HOME),)
    stops = replace(audit.stops, known_homes_m=np.zeros((2, PEOPLE)) if known else None)
    result = build_result(replace(audit, stops=stops, hotspots=[replace(audit.hotspots[0], regions=regions)]))
    result.save(tmp_path)
    for text in (result.describe(), contents(tmp_path)["report.html"].decode()):
        assert bool(re.search(r"\b(live|neighbours)\b", text)) == known
        assert ("most visited place" in text) != known


def test_the_tolerance_of_classes_is_not_pinned_on_the_class_shown():
    audit = assessment(tolerance=0.4)
    hotspot = replace(audit.hotspots[0], shown_class="yes", within_tolerance=False)
    assert "disparity over all classes is outside" in build_result(replace(audit, hotspots=[hotspot])).describe()


def test_the_page_quotes_no_folder(tmp_path):
    audit = assessment()
    audit.log.notice("Running on the CPU (OSError: /home/some one/lib/libcuda.so: bad), in America/New_York.")
    audit.log.warn(r"Cannot load 'C:\Users\some one\cudf.dll' and/or 1/2/2024.")
    build_result(audit).save(tmp_path)
    page = contents(tmp_path)["report.html"].decode()
    assert "some one" not in page
    assert "(OSError: libcuda.so: bad), in America/New_York." in page and "cudf.dll&#x27; and/or 1/2/2024." in page


@pytest.mark.parametrize(
    ("disparity", "words"),
    [
        (Disparity(True, 0, 3, None), "The disparity is broad"),
        (Disparity(False, 0, 3, None), "No hotspot is drawn"),
        (Disparity(False, 0, 0, ActivitySplit(9, 70, 0.2, 0.7, None, None)), "20.0% for the 70 people with 9 or more"),
    ],
)
def test_a_finding_with_no_hotspot_says_what_it_is_in_the_lead(tmp_path, disparity, words):
    result = build_result(replace(assessment(), hotspots=[], disparity=disparity))
    result.save(tmp_path)
    opening = contents(tmp_path)["report.html"].decode().partition("<body")[2].partition("<main>")[0]
    assert words in result.describe() and words in opening and "--given" not in opening
