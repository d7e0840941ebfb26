"""The paper's assessment, written for clarity alone. Imports nothing from the package."""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations

MASK = 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15


def top_cells(stops, size, shift, count):
    """`stops` is one person's (x, y, first day, last day, duration). Gives (column, row) pairs, best first."""
    days, durations, visits = defaultdict(set), Counter(), Counter()
    for x, y, first_day, last_day, duration in stops:
        cell = (math.floor((x - shift) / size), math.floor((y - shift) / size))
        days[cell] |= set(range(first_day, last_day + 1))
        durations[cell] += duration
        visits[cell] += 1
    return sorted(days, key=lambda cell: (-len(days[cell]), -durations[cell], -visits[cell], cell))[:count]


def groups(cell_sets):
    """{people: the largest pattern with exactly those people}, over every subset of anyone's cells."""
    holders = defaultdict(list)
    for person, cells in enumerate(cell_sets):
        for length in range(1, len(cells) + 1):
            for pattern in combinations(sorted(cells), length):
                holders[pattern].append(person)
    return {tuple(holders[pattern]): pattern for pattern in sorted(holders, key=len)}


def _entropy(values):
    return sum(count * math.log(count / len(values)) for count in Counter(values).values())


def _split(values, group):
    inside = set(group)
    return [values[person] for person in group], [value for at, value in enumerate(values) if at not in inside]


def _counts(difference, direction):
    return {"both": difference != 0, "higher": difference > 0, "lower": difference < 0}[direction]


def bernoulli(labels, group, direction="both"):
    inside, outside = _split(labels, group)
    if not _counts(sum(inside) * len(labels) - len(inside) * sum(labels), direction):
        return 0.0
    return _entropy(inside) + _entropy(outside) - _entropy(labels)


def multinomial(labels, group):
    inside, outside = _split(labels, group)
    return _entropy(inside) + _entropy(outside) - _entropy(labels)


def stratified(labels, strata, group, direction="both"):
    """The sum of O ln(O / E), inside and outside, where each person is expected to be like their stratum."""
    cells, sizes = Counter(zip(strata, labels, strict=True)), Counter(strata)
    ratio = 0.0
    for label, total in Counter(labels).items():
        observed = sum(labels[person] == label for person in group)
        expected = sum(Fraction(cells[strata[person], label], sizes[strata[person]]) for person in group)
        if direction != "both" and not _counts((observed - expected) * (1 if label else -1), direction):
            return 0.0
        for seen, predicted in ((observed, expected), (total - observed, total - expected)):
            ratio += seen * math.log(seen / predicted) if seen else 0.0
    return ratio


def residuals(values, strata):
    """In exact fractions."""
    sums, sizes = defaultdict(Fraction), Counter(strata)
    for stratum, value in zip(strata, values, strict=True):
        sums[stratum] += Fraction(value)
    return [Fraction(value) - sums[stratum] / sizes[stratum] for stratum, value in zip(strata, values, strict=True)]


def _squares(values):
    mean = math.fsum(values) / len(values)
    return math.fsum((value - mean) ** 2 for value in values)


def normal(values, group, direction="both"):
    inside, outside = _split(values, group)
    if not outside or not _counts(sum(inside) / len(inside) - sum(outside) / len(outside), direction):
        return 0.0
    return len(values) / 2 * math.log(_squares(values) / (_squares(inside) + _squares(outside)))


def _mix(state):
    state &= MASK
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 & MASK
    state = (state ^ state >> 27) * 0x94D049BB133111EB & MASK
    return state ^ state >> 31


def shuffles(strata, seed, permutation):
    """For each stratum, its people in id order and the same people shuffled, as docs/method.md defines it."""
    key = _mix(_mix(seed + GOLDEN) + permutation * GOLDEN)
    for number, stratum in enumerate(dict.fromkeys(strata)):
        people = [person for person, own in enumerate(strata) if own == stratum]
        order, state = list(people), _mix(key + number * GOLDEN)
        for place in range(len(order)):
            choices = len(order) - place
            while True:
                state += GOLDEN
                offset, remainder = divmod((_mix(state) >> 32) * choices, 2**32)
                if remainder >= 2**32 % choices:
                    break
            order[place], order[place + offset] = order[place + offset], order[place]
        yield people, order


def permuted_classes(labels, strata, seed, permutation):
    result = list(labels)
    for people, order in shuffles(strata, seed, permutation):
        totals = Counter(labels[person] for person in people)
        for person, label in zip(order, sorted(totals.elements(), key=lambda one: (totals[one], one)), strict=True):
            result[person] = label
    return result


def permuted_values(values, strata, seed, permutation):
    result = list(values)
    for people, order in shuffles(strata, seed, permutation):
        for person, source in zip(people, order, strict=True):
            result[person] = values[source]
    return result


def permuted_households(values, households, strata, seed, permutation):
    strata = strata or [0] * len(values)
    people = sorted(range(len(values)), key=strata.__getitem__)
    members = [[person for person in people if households[person] == one] for one in range(max(households) + 1)]
    kinds = [tuple(strata[person] for person in own) for own in members]
    moved = list(values)
    for own, other in zip(members, permuted_values(members, kinds, seed, permutation), strict=True):
        for person, source in zip(own, other, strict=True):
            moved[person] = values[source]
    return moved


def p_value(ratio, maxima):
    at_least = sum(other >= ratio or math.isclose(other, ratio, rel_tol=1e-9, abs_tol=1e-11) for other in maxima)
    return (1 + at_least) / (len(maxima) + 1)


def scan(zonings, values, model, strata=None, direction="both", permutations=19, seed=0, min_people=1):
    """`zonings` has everyone's cells for each zoning. Gives {(zoning, pattern, people): ratio} and the null maxima."""
    found = [
        (zoning, pattern, group)
        for zoning, cell_sets in enumerate(zonings)
        for group, pattern in groups(cell_sets).items()
        if len(group) >= min_people
    ]
    ratios, maxima = score_groups(
        [(group, 0) for _, _, group in found], values, model, strata, direction, permutations, seed
    )
    return dict(zip(found, ratios, strict=True)), maxima


def score_groups(found, values, model, strata=None, direction="both", permutations=19, seed=0):
    """`found` has (people, bonus) pairs. Gives the score of each, and the null maxima."""
    within = strata or [0] * len(values)
    if model == "normal":
        values = [float(value) for value in residuals(values, within)]

    def ratio(labels, group):
        if model == "normal":
            return normal(labels, group, direction)
        if strata:
            return stratified(labels, strata, group, direction)
        return bernoulli(labels, group, direction) if model == "bernoulli" else multinomial(labels, group)

    def scores(labels):
        ratios = {group: ratio(labels, group) for group in {group for group, _ in found}}
        return [ratios[group] + bonus * (ratios[group] > 1e-12) for group, bonus in found]

    permute = permuted_values if model == "normal" else permuted_classes
    maxima = [max(scores(permute(values, within, seed, number)), default=0.0) for number in range(permutations)]
    return scores(values), maxima
