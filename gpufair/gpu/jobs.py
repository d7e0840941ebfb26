"""What a job would cost, by which `--backend auto` judges whether it is worth a GPU and would fit on it."""

from typing import NamedTuple

from gpufair.compute.backend import MAX_COLUMNS, LabelShape

# Importing CuPy, starting the device, and the host's part of a default audit. No device has been timed.
LEAST_GPU_SECONDS = 2.0
# One thread's time on the CPU back end, roughly, going by audits of 100,000 people with 4.6 million stops.
RANKING_SECONDS = 7e-9  # for a stop in one zoning
SCAN_SECONDS = 8e-8  # for a top cell, in a pass over two classes
VISITS_SECONDS, VISITS_SCAN_SECONDS = 1e-6, 2.5e-6  # for a point, under the thorough search
SCORES_COST = 4  # times that of two classes. Several classes cost as many times as they are

SPARE_BYTES = 1 << 27  # the kernels' scratch space, and room for a useful part of a level
MOST_VISITS_A_POINT, MOST_VISITS_A_PERSON = 8, 200  # a point is in up to four discs, and two radii are paired


class Job(NamedTuple):
    stops: int
    zonings: int
    top_cells: int  # of everyone in one zoning, at most
    labels: LabelShape
    permutations: int
    points: tuple[int, ...]  # of each kind of visit that the thorough search counts
    ranked: bool  # an index has the top cells already
    mined_on_host: bool  # so that the device only multiplies

    @property
    def cpu_seconds(self) -> float:
        """About what one thread of the CPU would need for the part that a device can take."""
        cost = (SCORES_COST if self.labels.real else self.labels.channels) - self.mined_on_host
        scan = SCAN_SECONDS * self.top_cells * self.zonings + VISITS_SCAN_SECONDS * sum(self.points)
        counting = RANKING_SECONDS * self.stops * self.zonings * (not self.ranked) + VISITS_SECONDS * sum(self.points)
        return counting + scan * cost * -(-self.permutations // (MAX_COLUMNS - 1))

    @property
    def device_bytes(self) -> int:
        """The most that a stage needs at once, beside what it can split or move to the host."""
        labels, columns = self.labels, min(self.permutations + 1, MAX_COLUMNS)
        points = max(self.points, default=0)
        visits = min(MOST_VISITS_A_POINT * points, MOST_VISITS_A_PERSON * labels.people)
        label_bytes = labels.bytes_for(columns) + labels.people * (2 * columns if labels.real else 8 * labels.channels)
        slot_bytes = 48 + (24 if labels.real else 3 * labels.channels)
        stages = (
            (40 * self.stops + 56 * self.top_cells) * (not self.ranked),
            24 * points + 28 * max(visits, points),
            label_bytes + slot_bytes * max(self.top_cells, visits),
        )
        return max(stages) + SPARE_BYTES
