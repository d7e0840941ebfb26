"""A person's home, by trying every square."""

import math


def home_stops(stops):
    """From (x, y, day, duration): the stops of the squares with the most time or else days, then stops."""
    squares = {}
    for x, y, day, duration in stops:
        for column in (math.floor(x / 50) - 1, math.floor(x / 50)):
            for row in (math.floor(y / 50) - 1, math.floor(y / 50)):
                squares.setdefault((column, row), []).append((x, y, day, duration))

    def merit(own):
        time = sum(stop[3] for stop in own)
        return (time, 0, 0) if time else (0, len({stop[2] for stop in own}), len(own))

    best = max(map(merit, squares.values()))
    return {stop[:2] for own in squares.values() if merit(own) == best for stop in own}
