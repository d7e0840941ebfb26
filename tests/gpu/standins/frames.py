"""cuDF, over pandas. It keeps no order that it is not asked for: neither of groups, nor of ties in a sort."""

import pandas as pd

from tests.gpu.standins.arrays import ndarray
from tests.gpu.standins.machine import Machine, Misuse, api


def shuffled(frame):
    return frame.iloc[Machine.current.random.permutation(len(frame))]


def frame_of(held):
    frame = DataFrame.__new__(DataFrame)
    frame.held = held
    return frame


class Series:
    def __init__(self, held):
        self.held = held

    @api("cudf.Series.to_cupy")
    def to_cupy(self):
        return ndarray(self.held.copy())


class DataFrame:
    @api("cudf.DataFrame.__init__")
    def __init__(self, data):
        if not all(isinstance(column, ndarray) and column.held.flags.c_contiguous for column in data.values()):
            raise Misuse("columns must be contiguous device arrays")
        self.held = pd.DataFrame({name: column.held for name, column in data.items()})

    def __len__(self):
        return len(self.held)

    @api("cudf.DataFrame.__getitem__")
    def __getitem__(self, name):
        return Series(self.held[name].to_numpy())

    @api("cudf.DataFrame.sort_values")
    def sort_values(self, by, ascending=True, ignore_index=False):
        return frame_of(shuffled(self.held).sort_values(by, ascending=ascending, ignore_index=ignore_index))

    @api("cudf.DataFrame.groupby")
    def groupby(self, by):
        return GroupBy(self.held.groupby(by))

    @api("cudf.DataFrame.reset_index")
    def reset_index(self):
        return frame_of(self.held.reset_index())


class GroupBy:
    def __init__(self, held):
        self.held = held

    @api("cudf.core.groupby.groupby.DataFrameGroupBy.sum")
    def sum(self):
        return frame_of(shuffled(self.held.sum()))


CUDF = {"DataFrame": DataFrame}
