"""Going on with a study that release 393e8c8 began.

stored/format-1 is what it wrote for stored/stops.parquet, with the options in STUDY and `--datasets 4 --refined 3`.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gpufair
from gpufair.experiment.power import journal
from gpufair.experiment.power.study import Study
from gpufair.runtime.errors import InputError

STORED = Path(__file__).parent / "stored"
RELEASED = (STORED / "format-1/trials.jsonl").read_text()
STUDY = {"crs": "EPSG:32616", "resolutions": (300, 600), "shifts": 2, "top_cells": 4, "permutations": 99}
STUDY |= {"alpha": 0.05, "threads": 1, "regions": 1, "people": 80, "magnitude": 0.55}


def evaluate(folder, **changes):
    return gpufair.evaluate(STORED / "stops.parquet", output=folder, **STUDY | {"datasets": 5, "refined": 3} | changes)


def added(folder, before=RELEASED):
    """The numbers of the trials that follow the earlier content, which must be whole."""
    content = (folder / "trials.jsonl").read_text()
    assert content.startswith(before)
    return [json.loads(line)["number"] for line in content.removeprefix(before).splitlines()]


def rewrite(folder, old, new):
    assert old in RELEASED
    (folder / "trials.jsonl").write_text(content := RELEASED.replace(old, new))
    return content


@pytest.fixture(scope="module")
def fresh():
    return evaluate(None)


@pytest.fixture
def begun(tmp_path, monkeypatch):
    monkeypatch.setattr("gpufair.experiment.power.evaluation.draw_parameter", lambda rows, path: None)
    return shutil.copytree(STORED / "format-1", tmp_path / "study")


def test_a_released_study_ends_as_one_begun_today(begun, fresh):
    """If only the refined row differs, raise journal.REFINEMENT_REVISION."""
    pd.testing.assert_frame_equal(evaluate(begun), fresh)
    assert added(begun) == ([4] if journal.REFINEMENT_REVISION == 1 else [0, 1, 2, 4])


def test_the_version_number_is_no_obstacle(begun, fresh):
    before = rewrite(begun, '"0.1.0"', '"0.0.9"')
    pd.testing.assert_frame_equal(evaluate(begun), fresh)
    assert added(begun, before)[-1] == 4


def test_tallies_of_another_refinement_are_kept_and_never_used(begun, fresh, monkeypatch, capsys):
    before = rewrite(begun, '"refined": [79, 77]', '"refined": [300, 1]')
    monkeypatch.setattr(journal, "REFINEMENT_REVISION", 99)
    for said in (True, False):
        pd.testing.assert_frame_equal(evaluate(begun, progress=True), fresh)
        assert added(begun, before) == [0, 1, 2, 4]
        assert ("3 data sets were refined by" in capsys.readouterr().err) == said
    monkeypatch.setattr(journal, "REFINEMENT_REVISION", 1)
    assert evaluate(begun).set_index("scope").ppv["refined"] == pytest.approx((1 / 300 + 80 / 88 + 1) / 3)


def test_an_option_that_the_journal_lacks_must_have_its_default(begun, monkeypatch):
    before = rewrite(begun, ', "min_people": 1', "")
    with pytest.raises(InputError, match="differs in: min people"):
        evaluate(begun, min_people=2)
    identity = Study.identity
    monkeypatch.setattr(Study, "identity", lambda study: identity(study) | {"later_digest": "ab"})
    with pytest.raises(InputError, match="differs in: later digest"):
        evaluate(begun)
    monkeypatch.setattr(Study, "identity", lambda study: identity(study) | {"later_digest": None, "later_list": ()})
    evaluate(begun, refined=0)
    assert added(begun, before) == [4]


def test_a_parameter_of_the_bias_that_the_journal_lacks_has_its_default(begun):
    before = rewrite(begun, ', "hotspots": 1', "")
    evaluate(begun, refined=0)
    assert added(begun, before) == [4]


def test_trials_of_a_later_kind_of_bias_are_left_alone(begun):
    before = rewrite(begun, '0.55}, "number": 3', '0.55, "later": 2}, "number": 3')
    evaluate(begun, refined=0)
    assert added(begun, before) == [3, 4]


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"format_version": 1', '"format_version": 2', "has format 2"),
        ('"seed": 0', '"seed": 0, "trial_revision": 0', "begun by gpufair 0.1.0, which makes or audits"),
        ('"tolerance": null', '"tolerance": 0', "differs in: tolerance"),
        ('"pooled": [155, 76]', '"pooled": [156, 76]', "data set 1 was audited again and came out otherwise"),
    ],
)
def test_a_study_that_cannot_go_on_is_kept_and_explained(begun, old, new, reason):
    before = rewrite(begun, old, new)
    with pytest.raises(InputError, match=f"{reason}.*trials are kept"):
        evaluate(begun, refined=0)
    assert added(begun, before) == []
    assert (begun / "results.csv").read_bytes() == (STORED / "format-1/results.csv").read_bytes()
