"""Small stops, zonings, labels and blocks for the device."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from gpufair.compute.backend import MAX_COLUMNS, BitLabels, Limits, Membership, RealLabels, StopArrays
from gpufair.gpu.driver import GpuBackend
from gpufair.gpu.kernels import Kernels, signatures
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions
from gpufair.zonings.adaptive import AdaptiveCells
from tests.oracles import device_work

ORIGIN_M = np.array([583_000.0, 4_507_000.0])
# Three rectangles in steps of 10 m, which leave some stops outside.
_X, _Y = (ORIGIN_M // 10).astype(int).tolist()
QUARTERS = AdaptiveCells(
    100.0,
    0,
    10.0,
    1,
    nodes=np.array([(0, _X + 7, 1), (-1, 0, 0), (1, _Y + 12, 3), (-1, 0, 1), (-1, 0, 2)]),
    boxes=np.array([(1, 0, 7, 19), (7, 0, 20, 12), (7, 12, 20, 19)]) + (_X, _Y, _X, _Y),
)


def variant(gpu, cells="cupy", product="kernel", log=None):
    if cells in ("cudf", "cuspatial") and not getattr(gpu.rapids, cells):
        pytest.skip(f"{cells} is not installed")
    options = BackendOptions(gpu_cells=cells, gpu_product=product)
    return GpuBackend(gpu.device, gpu.rapids, gpu.reference, options, log or RunLog())


def spoil(monkeypatch, kernel, fault):
    """After each launch of a kernel, `fault` gets its arguments by name."""
    launch = Kernels.launch

    def spoiled(kernels, name, items, *arguments):
        launch(kernels, name, items, *arguments)
        if name == kernel:
            fault(SimpleNamespace(**{name: one for (_, name), one in zip(signatures()[name], arguments, strict=True)}))

    monkeypatch.setattr(Kernels, "launch", spoiled)


def make_stops(seed=0, people=60):
    """On a 10 m lattice, a hair off it, or anywhere: many lie on edges. Days overlap, and ties are common."""
    random = np.random.default_rng(seed)
    offsets = np.cumsum([0, *random.integers(0, 25, people)])
    total = offsets[-1]
    noise_m = random.choice([0, 1e-9, 1e-8, 5], (total, 1)) * random.uniform(-1, 1, (total, 2))
    x_m, y_m = (ORIGIN_M + 10 * random.integers(0, 21, (total, 2)) + noise_m).T.copy()
    first_day = random.integers(-3, 6, total, np.int32)
    first_day = first_day[np.lexsort((first_day, np.arange(people).repeat(np.diff(offsets))))]
    last_day = first_day + random.choice([0, 0, 0, 1, 6], total).astype(np.int32)
    return StopArrays(offsets, x_m, y_m, first_day, last_day, random.choice([0, 10**9, 2 * 10**9], total))


def expected_ranking(stops, rule, count):
    cells = rule.locate(stops.x_m, stops.y_m)
    table = device_work.top_cells(stops.offsets, cells, stops.first_day, stops.last_day, stops.duration_us, count)
    return table, int((cells < 0).sum())


class AwkwardZones:
    """An L, a zone that overlaps it, a hole, a multipolygon, a sliver, and gaps. Edges belong to the first zone."""

    grid = None

    def __init__(self):
        shapes = [
            shapely.Polygon([(0, 0), (100, 0), (100, 50), (50, 50), (50, 100), (0, 100)]),
            shapely.box(20, 20, 130, 130),
            shapely.box(130, 0, 200, 130).difference(shapely.box(150, 30, 180, 70)),
            shapely.MultiPolygon([shapely.box(0, 150, 40, 200), shapely.Polygon([(60, 140), (120, 200), (60, 200)])]),
            shapely.box(150, 150, 150.0001, 200),
            shapely.box(30, 30, 40, 40),
            shapely.Polygon([(60, 140), (200, 140), (120, 200)]),
        ]
        self.shapes = shapely.transform(np.array(shapes), lambda vertices: vertices + ORIGIN_M)

    def locate(self, x_m, y_m):
        holds = shapely.intersects_xy(self.shapes[:, None], x_m, y_m)
        return np.where(holds.any(axis=0), 10 * holds.argmax(axis=0), -1)

    def outlines(self, cells):
        return self.shapes[cells // 10]

    def cells_within(self, bounds_m, most):
        return 10 * np.arange(len(self.shapes))


@dataclass
class ProductCase:
    labels: BitLabels | RealLabels
    block: Membership
    limits: Limits
    expected: dict  # (row, column) -> sums


def make_product(kind, seed=0, people=150, columns=100, rows=40):
    """`kind` is "real", or a number of bit channels. About a tenth of the entries are notable."""
    random = np.random.default_rng(seed)
    if kind == "real":
        values = random.integers(-(2**53) // people + 1, 2**53 // people, people)
        order = np.array([random.permutation(people) for _ in range(columns)], np.int32)
        labels, terms = RealLabels(values, order), values[order.T][:, :, None]
    else:
        classes = random.integers(0, max(kind, 2), people)
        shuffled = np.column_stack([random.permutation(classes) for _ in range(columns)])
        terms = (shuffled[:, :, None] == np.arange(kind)).astype(np.int64)
        padded = np.pad(terms.transpose(2, 0, 1).astype(np.uint8), ((0, 0), (0, 0), (0, MAX_COLUMNS - columns)))
        packed = np.ascontiguousarray(np.packbits(padded, axis=2, bitorder="little"))
        labels = BitLabels(packed.view(np.uint64), columns)
    sizes = [people, 1, *random.integers(1, people + 1, rows)][:rows]
    groups = [np.sort(random.choice(people, size, replace=False)) for size in sizes]
    ranked = np.sort([terms[members].sum(axis=0) for members in groups], axis=1)
    low, high = ranked[:, columns // 20].copy(), ranked[:, -1 - columns // 20].copy()
    if kind != "real":
        low[2::5], high[2::5] = -1, np.array(sizes)[2::5, None] + 1
    block = Membership(np.cumsum([0, *sizes]), np.concatenate(groups).astype(np.int32))
    return ProductCase(labels, block, Limits(low, high), device_work.notable(groups, terms, low, high))


def scan(backend, case, scorer=None):
    return gather(backend.load_labels(case.labels).notable(case.block, case.limits, scorer))


def gather(batches):
    found = {}
    for entries in batches:
        assert entries.rows.dtype == entries.columns.dtype == entries.sums.dtype == np.int64
        for row, column, sums in zip(entries.rows, entries.columns, entries.sums.tolist(), strict=True):
            assert (row, column) not in found
            found[row, column] = tuple(sums)
    return found


class SquareScorer:
    """A statistic that no kernel knows, and that depends on the row."""

    def __init__(self, block):
        self.sizes = block.sizes

    def scores(self, xp, rows, sums):
        total = sums[:, 0].astype("float64")
        return total * total / xp.asarray(self.sizes)[rows]


def essential(entries, scorer):
    """Column 0, and the best of each other column."""
    positions = np.array(list(entries))
    ratios = scorer.scores(np, positions[:, 0], np.array(list(entries.values())))
    return {
        (row, column): entries[row, column]
        for (row, column), ratio in zip(entries, ratios, strict=True)
        if column == 0 or ratio == ratios[positions[:, 1] == column].max()
    }
