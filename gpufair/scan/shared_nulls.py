"""Exact null distributions for many numbers of positives at once.

Under permutation r, the rarer class is the first m people of one shuffle, so a group's count never falls as m grows.
Over a window of m, its ratio for too few is therefore bounded by its count at the window's start, and its ratio for too
many by its count at the end. Two products find the few entries that could be a maximum anywhere in the window, and
only those are followed through it, person by person.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import MAX_COLUMNS, Backend, Limits, Membership
from gpufair.compute.kernels import kernel
from gpufair.patterns.families import Bonus, GroupFamily
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.threads import thread_map
from gpufair.scan.calibration import bonus_by_group, with_bonus
from gpufair.scan.p_values import lowered
from gpufair.scan.permutation_test import scan_zonings
from gpufair.scan.permutations import Strata
from gpufair.scan.statistics.base import SIGNS
from gpufair.scan.statistics.classes import bernoulli_ratios, entropy_table, two_class_statistic
from gpufair.scan.sweep import sweep

WINDOW_COST = 4  # in plain scans
FOLLOWED_AT_ONCE = 1 << 18  # entries times the window's width


class SharedNulls:
    def __init__(self, places: Sequence[GroupFamily], backend: Backend, options: ScanOptions) -> None:
        self._places, self._backend, self._options = places, backend, options
        self._people = places[0].people
        self._known: dict[tuple[int, int], NDArray[np.float64]] = {}

    def for_counts(self, positives: Sequence[int], log: RunLog) -> list[NDArray[np.float64]]:
        """The null maxima for each number of positives, which is neither 0 nor everyone."""
        keys = [self._key(count) for count in positives]
        # Within this width the count of even the largest group moves by about one standard deviation.
        width = max(2, math.isqrt(min(rarer for rarer, _ in keys)))
        windows: dict[tuple[int, int], list[int]] = defaultdict(list)
        for rarer, sign in sorted(set(keys) - set(self._known)):
            windows[rarer // width, sign].append(rarer)
        with log.stage("null distributions", len(windows)) as advance:
            for (_, sign), counts in windows.items():
                self._learn(counts, sign)
                advance(1)
        return [self._known[key] for key in keys]

    def _key(self, positives: int) -> tuple[int, int]:
        """The size of the class that is dealt first (class 0 in a tie), and the direction as that class sees it."""
        sign = SIGNS[self._options.direction]
        return (positives, sign) if 2 * positives < self._people else (self._people - positives, -sign)

    def _learn(self, counts: list[int], sign: int) -> None:
        if len(counts) < WINDOW_COST:
            for rarer in counts:
                statistic = two_class_statistic(self._people, self._people - rarer, -sign)
                scanned = scan_zonings(self._places, statistic, self._backend, self._options, RunLog())
                self._known[rarer, sign] = scanned.null_maxima
            return
        window = range(counts[0], counts[-1] + 1)
        parts = []
        for first in range(0, self._options.permutations, MAX_COLUMNS - 1):
            permutations = range(first, min(first + MAX_COLUMNS - 1, self._options.permutations))
            scan = _WindowScan(self._people, window, sign, permutations, self._backend, self._options)
            sweep(self._places, scan, self._options, lambda amount: None)
            parts.append(scan.maxima)
        for rarer, maxima in zip(window, np.concatenate(parts).T, strict=True):
            self._known[rarer, sign] = maxima.copy()


class _WindowScan:
    """The running maximum for each permutation and each size of the rarer class, which is class 0."""

    def __init__(
        self, people: int, window: range, sign: int, permutations: range, backend: Backend, options: ScanOptions
    ) -> None:
        self._window, self._sign = np.array(window), sign
        self._table = entropy_table(people)
        self._at_start, self._at_end = (two_class_statistic(people, people - m, -sign) for m in (window[0], window[-1]))
        self._products = [
            backend.load_labels(statistic.labels(options.seed, permutations, options.threads)) if wanted else None
            for statistic, wanted in ((self._at_start, sign <= 0), (self._at_end, sign >= 0))
        ]
        strata, steps = Strata.group(None, people), np.array([window[-1]])
        joining = thread_map(
            lambda number: strata.shuffled(options.seed, number, steps)[window[0] : window[-1]].astype(np.int32),
            permutations,
            options.threads,
        )
        self._joining = np.stack(list(joining))  # who joins the rarer class at each step through the window
        self.maxima = np.zeros((len(permutations), len(window)))
        self._floors = np.zeros(len(permutations))
        self._lock = threading.Lock()

    def smallest_size(self) -> int:
        floor = self._floors.min()
        # Past the size of the rarer class the bound no longer moves one way, so nothing larger is pruned.
        return min(int(self._window[0]), self._at_start.smallest_size(floor), self._at_end.smallest_size(floor))

    def visit(self, zoning: int, block: Membership, bonus: Bonus) -> None:
        # The products count class 1, so too few of the rarer class is a high count.
        sizes, floor = block.sizes, self._floors.min()
        if self._products[0]:
            high = self._at_end.limits(sizes, None, floor, bonus).high
            self._follow(block, bonus, Limits(np.full_like(high, -1), high), from_end=False)
        if self._products[1]:
            low = self._at_start.limits(sizes, None, floor, bonus).low
            self._follow(block, bonus, Limits(low, sizes[:, None] + 1), from_end=True)

    def _follow(self, block: Membership, bonus: Bonus, limits: Limits, *, from_end: bool) -> None:
        product, people = self._products[from_end], len(self._table) - 1
        assert product is not None
        worst_case, direction = (self._window[0], 1) if from_end else (self._window[-1], -1)
        for entries in product.notable(block, limits):
            permuted = entries.columns > 0
            rows, columns = entries.rows[permuted], entries.columns[permuted] - 1
            sizes = block.sizes[rows]
            counts = sizes - entries.sums[permuted, 0]
            possible = np.clip(counts, sizes - (people - worst_case), worst_case)
            bonuses = np.broadcast_to(bonus_by_group(bonus, sizes), sizes.shape)
            bounds = bernoulli_ratios(self._table, worst_case, direction, sizes, possible) + bonuses
            bounds[possible != counts] = np.inf
            waiting = np.argsort(-bounds)  # the best first, as they raise the floors that spare the others
            while len(waiting := waiting[bounds[waiting] >= lowered(self._floors)[columns[waiting]]]):
                now, waiting = np.split(waiting, [max(1, FOLLOWED_AT_ONCE // len(self._window))])
                joined = np.empty((len(now), len(self._window)), np.int64)
                _count_joined(block.offsets, block.members, rows[now], columns[now], self._joining, joined)
                at_start = counts[now] - joined[:, -1] if from_end else counts[now]
                ratios = bernoulli_ratios(
                    self._table, self._window, self._sign, sizes[now, None], at_start[:, None] + joined
                )
                scores = with_bonus(ratios, bonuses[now, None])
                with self._lock:
                    _raise_maxima(columns[now], scores, self.maxima, self._floors)


@kernel
def _count_joined(
    offsets: NDArray, members: NDArray, rows: NDArray, columns: NDArray, joining: NDArray, joined: NDArray
) -> None:
    """How many of each entry's members have joined the rarer class after each step."""
    for entry in range(len(rows)):
        joined[entry, 0] = 0
        for step in range(joining.shape[1]):
            person = joining[columns[entry], step]
            at, span = offsets[rows[entry]], offsets[rows[entry] + 1] - offsets[rows[entry]]
            while span > 1:
                at += span // 2 if members[at + span // 2] <= person else 0
                span -= span // 2
            joined[entry, step + 1] = joined[entry, step] + (members[at] == person)


@kernel
def _raise_maxima(columns: NDArray, ratios: NDArray, maxima: NDArray, floors: NDArray) -> None:
    for entry in range(len(columns)):
        column, least = columns[entry], np.inf
        for step in range(maxima.shape[1]):
            maxima[column, step] = max(maxima[column, step], ratios[entry, step])
            least = min(least, maxima[column, step])
        floors[column] = least
