"""Stop detection, slowly and obviously. A fix is (time in microseconds, x, y)."""

import math
from itertools import groupby, pairwise
from statistics import median

MINUTE_US = 60_000_000


def haversine_m(one, other):
    lon_1, lat_1, lon_2, lat_2 = map(math.radians, (*one[1:], *other[1:]))
    a = math.sin((lat_2 - lat_1) / 2) ** 2 + math.cos(lat_1) * math.cos(lat_2) * math.sin((lon_2 - lon_1) / 2) ** 2
    return 6_371_000 * 2 * math.atan2(math.sqrt(a), math.sqrt(max(1 - a, 0)))


def straight_m(one, other):
    return math.dist(one[1:], other[1:])


def middle(fixes, distance):
    xs = [x for _, x, _ in fixes]
    if distance is haversine_m and max(xs) - min(xs) > 180:
        x = (median(x % 360 for x in xs) + 180) % 360 - 180
    else:
        x = median(xs)
    return x, median(y for _, _, y in fixes)


def split_at_gaps(fixes, max_gap):
    tracks = []
    for fix in sorted(set(fixes)):
        if not tracks or (max_gap is not None and fix[0] - tracks[-1][-1][0] > max_gap * MINUTE_US):
            tracks.append([])
        tracks[-1].append(fix)
    return tracks


def stays(track, radius_m, distance):
    """Each stay's fixes, with the fix that ends it."""
    members = [track[0]]
    for number, fix in enumerate(track[1:], start=2):
        if distance(members[0], fix) > radius_m or number == len(track):
            yield members, fix
            members = []
        members.append(fix)


def compressed(track, distance):
    return [(run[0][0], *middle(run, distance)) for run, _ in stays(track, 1, distance)] + [track[-1]]


def segments(fixes, *, stop_radius=50, stop_minutes=10, max_gap=None, compress=False, distance=haversine_m):
    """One person's stops as (x, y, start, end), and their moves as (start, end, length)."""
    stops, moves = [], []
    for track in split_at_gaps(fixes, max_gap):
        paths = [[]]
        for members, closing in stays(compressed(track, distance) if compress else track, stop_radius, distance):
            if closing[0] - members[0][0] > stop_minutes * MINUTE_US:
                stops.append((*middle(members, distance), members[0][0], closing[0]))
                paths.append([])
            else:
                paths[-1] += pairwise([*members, closing])
        moves += [(path[0][0][0], path[-1][1][0], sum(distance(*step) for step in path)) for path in paths if path]
    return stops, moves


def reachable(fixes, max_speed_kmh, distance=haversine_m):
    """One person's fixes without their impossible jumps."""

    def too_fast(one, other):
        return distance(one, other) > max_speed_kmh * 1000 / 3.6e9 * abs(one[0] - other[0])

    instants = [list(same) for _, same in groupby(sorted(set(fixes)), key=lambda fix: fix[0])]
    kept = []
    for number, candidates in enumerate(instants):
        ahead = [later[0] for later in instants[number + 1 : number + 3]]
        neighbour = kept[-1] if kept else ahead[0] if ahead else candidates[-1]
        fix = min(candidates, key=lambda candidate: distance(candidate, neighbour))
        if not too_fast(fix, neighbour) or (not kept and (len(ahead) < 2 or too_fast(*ahead))):
            kept.append(fix)
    return kept


def kind(people):
    """`people` holds each person's fixes."""
    steps = [later[0] - earlier[0] for fixes in people for earlier, later in pairwise(sorted(set(fixes)))]
    return "fixes" if steps and median(steps) <= 30 * MINUTE_US else "checkins"


def stays_between_trips(people, longest_us, same_place_m=200):
    """Each person's stays as (start, end, x, y). A trip is two fixes, whose position is None if it is not known."""
    day_us = 1440 * MINUTE_US

    def together(one, other):
        return None not in (one[1], other[1]) and haversine_m(one, other) <= same_place_m

    records = []  # runs of one person's trips with no long gap
    for person, trips in people.items():
        for at, trip in enumerate(trips := sorted(trips, key=lambda trip: (trip[0][0], trip[1][0]))):
            if at == 0 or trip[0][0] - trips[at - 1][1][0] > longest_us:
                records.append((person, []))
            records[-1][1].append(trip)
    pauses = [(one[1], other[0]) for _, trips in records for one, other in pairwise(trips)]
    joined = [together(*pause) for pause in pauses if None not in (pause[0][1], pause[1][1])]
    diary = any(joined) and sum(joined) >= 0.8 * len(joined)
    stays = {person: [] for person in people}
    for person, trips in records:
        found = stays[person]
        for (_, arrival), (departure, _) in pairwise(trips):
            if together(arrival, departure):
                found.append((arrival[0], max(arrival[0], departure[0]), *arrival[1:]))
            else:
                found += [(arrival[0], *arrival), (departure[0], *departure)]
        first, last = trips[0][0], trips[-1][1]
        night_us = (first[0] - last[0]) % day_us
        if not diary or night_us > longest_us:
            found += [(first[0], *first), (last[0], *last)]
        elif together(first, last):
            found.append((last[0], last[0] + night_us, *last[1:]))
        else:
            found += [(first[0] - night_us, *first), (last[0], *last)]
    return {person: [stay for stay in found if stay[2] is not None] for person, found in stays.items()}
