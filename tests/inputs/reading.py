"""Sample data, and reading an input into plain Python values."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from gpufair.inputs.movement import open_movement
from gpufair.inputs.predictions import read_predictions
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions
from tests.oracles.inputs import microseconds

PEOPLE = ("007", "7", "Zoë", "12345678901234567890")
STOPS = [
    (PEOPLE[row % 4], round(-84.39 + row / 997, 6), round(33.76 + row / 1009, 6), start, start + timedelta(minutes=95))
    for row in range(24)
    for start in [datetime(2024, 3, 4, 8, 5, 7) + timedelta(hours=17 * row)]
]
HEADER = ["id", "lon", "lat", "start", "end"]
EXPECTED = [(person, lon, lat, microseconds(start), microseconds(end)) for person, lon, lat, start, end in STOPS]


@dataclass
class Read:
    rows: list
    offsets: list
    source: object
    log: RunLog

    def column(self, position):
        return [row[position] for row in self.rows]


def movement(source, **options):
    log = RunLog()
    opened = open_movement(source, ReadingOptions(**options), log)
    batches = list(opened.batches())
    ids = opened.ids().to_pylist()
    rows, offsets = [], []
    for batch in batches:
        columns = (batch.x, batch.y, batch.end_x, batch.end_y, batch.start_us, batch.end_us)
        arrays = [array.tolist() for array in columns if array is not None]
        rows += zip([ids[code] for code in batch.person], *arrays, strict=True)
        offsets += [0] * len(batch.x) if batch.start_offset_s is None else batch.start_offset_s.tolist()
    return Read(rows, offsets, opened, log)


def predictions(source, log=None, beside_movement=False, **options):
    found = read_predictions(source, ReadingOptions(**options), log or RunLog(), beside_movement=beside_movement)
    return dict(zip(found.ids.to_pylist(), found.prediction.to_pylist(), strict=True))


def as_text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def stop_columns():
    return {name: list(values) for name, values in zip(HEADER, zip(*STOPS, strict=True), strict=True)}
