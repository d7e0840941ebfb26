"""Windows and routes as docs/visits.md defines them, written for clarity alone. Imports nothing from the package."""

import math
from datetime import timedelta
from itertools import pairwise

from tests.oracles import stops

MINUTE = timedelta(minutes=1)


def in_window(start, end, days, opens, closes):
    """`start` and `end` are what the local clock showed. The window is (days, minute of opening, minute of closing)."""
    day = start.replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=1)
    while day <= max(start, end):
        first, last = day + opens * MINUTE, day + (closes if closes > opens else closes + 1440) * MINUTE
        if day.weekday() in days and (first <= start < last or start < first < end):
            return True
        day += timedelta(days=1)
    return False


def route_points(fixes, square_m, max_gap=None):
    """One person's, from fixes as (microseconds, x, y) in metres."""
    passed = []
    for track in stops.split_at_gaps(fixes, max_gap):
        stop_of = {}
        for members, closing in stops.stays(track, 50, stops.straight_m):
            if closing[0] - members[0][0] > 10 * stops.MINUTE_US:
                stop_of |= dict.fromkeys(members, members[0])
        for one, other in pairwise([*track, None]):
            if other is not None and not (one in stop_of and stop_of[one] == stop_of.get(other) and other != track[-1]):
                length_m, seconds = stops.straight_m(one, other), (other[0] - one[0]) / 1e6
                if seconds <= 300 and length_m <= 100 * seconds:
                    pieces = math.ceil(length_m / 6.25)
                    shares = [piece / max(pieces, 1) for piece in range(pieces + 1)]
                    passed += [(one[1] + at * (other[1] - one[1]), one[2] + at * (other[2] - one[2])) for at in shares]
                    continue
            if one not in stop_of:
                passed.append(one[1:])
    first_in = {}
    for x, y in passed:
        first_in.setdefault((math.floor(x / square_m), math.floor(y / square_m)), (x, y))
    return list(first_in.values())
