"""An audit of trips between zones as docs/trips.md defines it, one trip at a time."""

from collections import Counter

from tests.oracles import audit, matched, thorough


def strata(riders, days):
    """A name for each trip's stratum. A rider of None is not known."""
    riders = [("unknown", trip) if rider is None else rider for trip, rider in enumerate(riders)]
    trips = Counter(riders)
    pooled = 2 * sum(trips[rider] == 1 for rider in riders) > len(riders)

    def stratum(rider, day):
        if trips[rider] == 1:
            return "singles" if pooled else rider
        earlier = sum(other == rider and other_day < day for other, other_day in zip(riders, days, strict=True))
        return rider, earlier * (trips[rider] // 10) // trips[rider]

    return [stratum(rider, day) for rider, day in zip(riders, days, strict=True)]


def groups(origins, destinations):
    """Given each trip's two zones, or None for none: the (trips, bonus) of every tested group."""
    starts, ends = ([[] if zone is None else [zone] for zone in zones] for zones in (origins, destinations))
    directed = [thorough.combinations_by_level(zones, 1)[1] for zones in (starts, ends)]
    directed.append(thorough.unequal_pairs(starts, ends))
    layer = {
        (first, tuple((kind, zone) for zone in zones)): trips
        for kind, found in enumerate(directed)
        for (first, zones), trips in found.items()
    }
    bonus = thorough.bonuses([layer])
    either_way = audit.groups([{*start, *end} for start, end in zip(starts, ends, strict=True)])
    return [(trips, bonus(None, len(trips))) for trips in either_way] + [
        (trips, bonus(len(zones), len(trips))) for (_, zones), trips in layer.items()
    ]


def scan(found, values, model, own_strata, permutations, seed):
    """The score of each group and the null maxima. With no strata, trips are shuffled as people are."""
    if own_strata is None:
        return audit.score_groups(found, values, model, permutations=permutations, seed=seed)
    unfitted = [[0] * (max(values) + 1 if model == "multinomial" else 1)] * len(values)
    permuted = audit.permuted_values if model == "normal" else audit.permuted_classes

    def scores(labels):
        ratios = [matched.ratio(labels, unfitted, model, own_strata, trips, "both") for trips, _ in found]
        return [ratio + bonus if ratio > 1e-12 else 0 for ratio, (_, bonus) in zip(ratios, found, strict=True)]

    return scores(values), [max(scores(permuted(values, own_strata, seed, one))) for one in range(permutations)]
