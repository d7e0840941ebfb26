"""Each back end's product against plain sums."""

import numpy as np
import pytest

from gpufair.compute.backend import BitLabels, JointLimit, Limits, Membership, NestedGroups, RealLabels
from tests.scan.cases import BACKENDS

PEOPLE = 1100
SIZES = [*range(1, 35), 63, 64, 127, 128, 254, 255, 256, 257, 511, 512, 1023, 1024, PEOPLE]


def nested(block, rng):
    """Each group after three of its beginnings, which may be alike."""
    firsts = block.starts.repeat(4)
    sizes = np.sort([[*rng.integers(1, size + 1, 3), size] for size in block.sizes]).ravel()
    return NestedGroups(np.append(0, firsts + sizes), block.members, firsts, np.zeros_like(firsts))


def check(backend, labels, dense, rng):
    """`dense` is (people, columns, channels)."""
    rows = [np.sort(rng.choice(PEOPLE, size, replace=False)) for size in rng.permutation(SIZES)]
    block = Membership(np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.int32))
    product = BACKENDS[backend].load_labels(labels)
    check_block(product, block, dense, (0.0, 0.02, 0.5))
    if backend == "cpu":
        check_block(product, nested(block, rng), dense, (0.002, 0.2))


def check_block(product, block, dense, tails):
    sums = np.stack([dense[block.row(row)].sum(axis=0) for row in range(len(block))])
    for tail in tails:  # limits that some sums meet exactly; the last fills several batches
        low, high = np.quantile(sums, [tail, 1 - tail], axis=1, method="nearest")
        low[::3], high[::6] = np.minimum(sums.min(), 0) - 1, np.maximum(sums.max(axis=1), block.sizes[:, None])[::6] + 1
        found = [
            (row, column, *total)
            for entries in product.notable(block, Limits(low, high))
            for row, column, total in zip(entries.rows, entries.columns, entries.sums.tolist(), strict=True)
        ]
        at = np.nonzero(((sums <= low[:, None]) | (sums >= high[:, None])).any(axis=2))
        np.testing.assert_array_equal(sorted(found), np.column_stack((*at, sums[at])))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("channels", "columns"), [(1, 1), (1, 1024), (3, 65), (6, 1000), (10, 70), (16, 9)])
def test_counts(backend, channels, columns):
    rng = np.random.default_rng(columns)
    dense = rng.random((channels, PEOPLE, 1024)) < np.resize([1, 0.5, 0, 0.9, 0.02], 1024)
    if channels > 1:  # everyone is in one class
        dense = np.arange(channels)[:, None, None] == dense[0] * rng.integers(channels, size=(PEOPLE, 1024))
    dense[:, :, columns:] = False
    labels = BitLabels(np.packbits(dense, axis=2, bitorder="little").view("<u8"), columns)
    check(backend, labels, dense[:, :, :columns].transpose(1, 2, 0).astype(np.int64), rng)


@pytest.mark.parametrize("classes", [3, 7, 8, 24, 32])
def test_the_screen_of_many_classes_keeps_what_may_reach_the_floor_and_drops_what_is_far(classes):
    rng = np.random.default_rng(classes)
    dense = np.arange(classes)[:, None, None] == rng.integers(classes, size=(PEOPLE, 1024))
    labels = BitLabels(np.packbits(dense, axis=2, bitorder="little").view("<u8"), 1024)
    sizes = np.array(SIZES[:-1])
    block = Membership(np.cumsum([0, *sizes]), np.concatenate([np.arange(size, dtype=np.int32) for size in sizes]))
    counts = np.stack([dense[:, :size].sum(axis=1).T for size in sizes])
    means = np.full((len(sizes), classes), sizes[:, None] / classes)
    slopes = rng.uniform(0.8, 1.2, (2, *means.shape)) / np.sqrt(means * (classes + 8))
    parabolas = np.stack([means, slopes[0], means, -slopes[1]], axis=2).astype(np.float32)
    a, b, c, d = parabolas.astype(np.float64).transpose(2, 0, 1)[:, :, None]
    bounds = (np.maximum((counts - a) * b, (counts - c) * d) ** 2).sum(axis=2)

    joint = JointLimit(np.zeros((classes, PEOPLE + 1)), 0 * means, np.zeros(len(sizes)), lambda: parabolas)
    every_count = np.zeros(means.shape, np.int64)
    passed = np.zeros(bounds.shape, bool)
    for entries in BACKENDS["cpu"].load_labels(labels).notable(block, Limits(every_count, every_count, joint)):
        passed[entries.rows, entries.columns] = True
    near, far = bounds >= 1, np.sqrt(bounds) < 0.6
    assert near.any() and passed[near].all()
    assert far.any() and not passed[far].any()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("outlier", "columns"), [(0, 300), (10**14, 20)])
def test_real_sums_are_exact(backend, outlier, columns):
    rng = np.random.default_rng(columns)
    values = rng.integers(-(10**12), 10**12, PEOPLE)
    values[0] += outlier
    order = np.stack([rng.permutation(PEOPLE) for _ in range(columns)]).astype(np.int32)
    check(backend, RealLabels(values, order), values[order].T[:, :, None], rng)


@pytest.mark.parametrize("backend", BACKENDS)
def test_real_sums_stay_exact_when_an_outlier_calls_for_the_finer_copy(backend):
    rng = np.random.default_rng(0)
    values = rng.integers(-(10**9), 10**9, PEOPLE)
    values[0] = 10**13
    order = np.stack([rng.permutation(PEOPLE) for _ in range(20)]).astype(np.int32)
    rows = np.sort([rng.choice(PEOPLE, 300, replace=False) for _ in range(60)])
    block, sums = Membership(np.arange(61) * 300, rows.ravel().astype(np.int32)), values[order].T[rows].sum(axis=1)
    limit = np.full((60, 1), 15 * 10**9)
    product = BACKENDS[backend].load_labels(RealLabels(values, order))
    for _ in range(2):
        found = [np.column_stack((one.rows, one.columns)) for one in product.notable(block, Limits(-limit, limit))]
        assert sorted(np.concatenate(found).tolist()) == np.argwhere(np.abs(sums) >= limit).tolist()
    if backend == "cpu":
        assert product._fine.strips.size
        check_block(product, nested(block, rng), values[order].T[:, :, None], (0.1,))
