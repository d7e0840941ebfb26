"""What a device is asked for, done slowly: each person's best cells, and the notable entries of a product."""

from collections import defaultdict


def top_cells(offsets, cells, first_day, last_day, duration_us, count):
    table = []
    for begin, end in zip(offsets[:-1], offsets[1:], strict=True):
        days, time, stops = defaultdict(set), defaultdict(int), defaultdict(int)
        for stop in range(begin, end):
            if (cell := int(cells[stop])) >= 0:
                days[cell].update(range(first_day[stop], last_day[stop] + 1))
                time[cell] += int(duration_us[stop])
                stops[cell] += 1
        ranked = sorted((-len(days[cell]), -time[cell], -stops[cell], cell) for cell in days)
        table.append(([key[-1] for key in ranked] + [-1] * count)[:count])
    return table


def notable(groups, terms, low, high):
    """{(row, column): sums}, where terms is an integer array of (people, columns, channels)."""
    entries = {}
    for row, members in enumerate(groups):
        sums = terms[members].sum(axis=0)
        for column in ((sums <= low[row]) | (sums >= high[row])).any(axis=1).nonzero()[0]:
            entries[row, int(column)] = tuple(sums[column].tolist())
    return entries
