"""Packed groups are the same groups, and an audit that packs its findings gives the same files."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufair
from gpufair.compute.backend import Membership
from gpufair.patterns.packing import WIDEST_GAP, PackedGroups, batches, pack
from tests.cities import QUICK, assert_same_result, make_town

ROWS = st.lists(
    st.sets(st.integers(0, 9) | st.integers(0, 2**WIDEST_GAP - 1), min_size=1, max_size=20).map(sorted),
    min_size=1,
    max_size=9,
)


def _membership(rows):
    return Membership(np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.int32))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(ROWS, ROWS)
def test_rows_come_back_in_any_order(first, second):
    packed, rows = PackedGroups.stack([pack(_membership(first)), pack(_membership(second))]), first + second
    assert [packed.row(index).tolist() for index in range(len(rows))] == rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpufair.patterns.packing.BATCH_MEMBERS", 7)
        for own, block in (found := list(batches(packed, np.arange(len(rows))[::-1]))):
            assert [block.row(index).tolist() for index in range(len(block))] == rows[::-1][own]
    assert sum(len(block) for _, block in found) == len(rows)


def _pack_early(monkeypatch):
    monkeypatch.setattr("gpufair.scan.findings.PACKED_FROM", 30)
    monkeypatch.setattr("gpufair.patterns.packing.BATCH_MEMBERS", 20)
    monkeypatch.setattr("gpufair.report.people_table.MEMBERSHIPS_AT_ONCE", 4)


@pytest.mark.parametrize("search", ["paper", "thorough"])
def test_findings_that_are_packed_give_the_same_result(search, monkeypatch):
    town = make_town()
    expected = gpufair.audit(*town, **QUICK, search=search)
    assert expected.patterns["people"].sum() > 60
    _pack_early(monkeypatch)
    found = gpufair.audit(*town, **QUICK, search=search)
    assert_same_result(found, expected)
    assert [len(found.pattern_people(number)) for number in (1, 2)] == found.patterns["people"].tolist()[:2]


def test_findings_that_cannot_fit_are_refused(monkeypatch):
    _pack_early(monkeypatch)
    monkeypatch.setattr("gpufair.scan.findings.BYTES_A_MEMBERSHIP", 2**50)
    with pytest.raises(gpufair.InputError, match="so broad.*GiB.*--resolutions"):
        gpufair.audit(*make_town(), **QUICK)


@pytest.mark.parametrize("size", [1, 8, 9, 16, 17, 40])
def test_the_check_is_shown_the_highest_member_even_if_it_wraps(size):
    content, shown = np.full((size * WIDEST_GAP + 7) // 8 + 8, 255, np.uint8), []
    packed = PackedGroups.in_order(content, np.array([size]), np.array([WIDEST_GAP], np.uint8))
    replace(packed, check=shown.append).row(0)
    assert min(shown[0], 2**31) == min(size * (2**WIDEST_GAP - 1), 2**31)
