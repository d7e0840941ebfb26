"""The thorough search as docs/search.md defines it, written for clarity alone. Imports nothing from the package."""

import math
from collections import Counter, defaultdict
from itertools import combinations

LEAST_STOPS = [1, 2, 3, 5, 10, 20, 40, 80]


def discs_around(x, y, radius):
    """(column, row) of every disc that holds the point."""
    step = 1.05 * radius
    height = math.sqrt(3) / 2 * step
    near = [(round(x / step) + across, round(y / height) + up) for across in range(-3, 4) for up in range(-3, 4)]
    return [(c, r) for c, r in near if math.hypot(x - (c + r % 2 / 2) * step, y - r * height) <= radius]


def square_around(x, y, size, shift):
    return [(math.floor((x - shift) / size), math.floor((y - shift) / size))]


def _most_cells(held, size, most_sets):
    fits = [most for most in range(max(held) + 1) if sum(math.comb(min(one, most), size) for one in held) <= most_sets]
    return max(fits)


def _numbered(cells_of_stops, smallest):
    """The most stops that each person reaches in each cell, and the cells in the order of their numbers."""
    reached = [
        {cell: max(least for least in LEAST_STOPS if least <= stops) for cell, stops in Counter(own).items()}
        for own in cells_of_stops
    ]
    visits = defaultdict(list)
    for person, own in enumerate(reached):
        for cell, least in own.items():
            visits[cell].append((person, least))
    order = sorted((cell for cell in visits if len(visits[cell]) >= smallest), key=lambda c: (len(visits[c]), c))
    order = [cell for at, cell in enumerate(order) if all(visits[cell] != visits[other] for other in order[:at])]
    return reached, order


def unequal_pairs(in_smaller, in_larger, smallest=16):
    """Given the discs of each person's stops, for two radii. Gives {(first number, discs): people}."""
    (small, small_order), (large, large_order) = _numbered(in_smaller, smallest), _numbered(in_larger, smallest)
    found = {}
    for number, first in enumerate(small_order):
        visitors = [person for person, own in enumerate(small) if first in own]
        for second in large_order:
            people = tuple(person for person in visitors if second in large[person])
            if smallest <= len(people) < len(visitors) < len(small):
                found[number, (first, second)] = people
    return found


def combinations_by_level(cells_of_stops, largest, smallest=16, most_cells=math.inf, most_sets=math.inf):
    """`cells_of_stops` has the cells of each person's stops. Gives {least stops: {(first number, cells): people}}."""
    reached, order = _numbered(cells_of_stops, smallest)
    if not order:
        return {}

    def held(least):
        """Each person's cell numbers, in the order in which a bound keeps them."""
        ranked = [sorted(((own.get(cell, 0), at) for at, cell in enumerate(order)), reverse=True) for own in reached]
        return [[at for stops, at in own if stops >= least] for own in ranked]

    levels = [1]
    for least in LEAST_STOPS[1:]:
        if (
            sum(map(len, held(least))) <= 0.9 * sum(map(len, held(levels[-1])))
            and sum(map(bool, held(least))) >= smallest
        ):
            levels.append(least)
    bounds = [_most_cells([len(own) for own in held(1)], 1, most_cells)]
    for size in range(2, largest + 1):
        bounds.append(min(bounds[-1], _most_cells([len(own) for one in levels for own in held(one)], size, most_sets)))

    found = {least: {} for least in levels}
    for least in levels:
        for size, bound in enumerate(bounds, 1):
            holders = defaultdict(list, {(): list(range(len(reached)))})
            for person, own in enumerate(held(least)):
                for length in range(1, size + 1):
                    for numbers in combinations(sorted(own[:bound]), length):
                        holders[numbers].append(person)
            for numbers, people in holders.items():
                narrows = all(holders[numbers[:at]] != holders[numbers[: at + 1]] for at in range(len(numbers)))
                if len(numbers) == size and len(people) >= smallest and narrows:
                    found[least][numbers[0], tuple(order[at] for at in numbers)] = tuple(people)
    return found


def bonuses(layers):
    """`layers` has each zoning's and level's groups. Gives the bonus by (cells, people); None for top cells."""
    counts = Counter(
        (len(cells), len(people).bit_length())
        for position, groups in enumerate(layers)
        for (first, cells), people in groups.items()
        if first % 8 == position % 8
    )

    def bonus(cells, people):
        if cells is None:
            return min(bonus(size, people) for size in (1, 2, 3))
        rivals = counts[cells, people.bit_length()]
        return math.log((1 + max(counts.values(), default=0)) / (1 + rivals)) if people >= 16 else 0

    return bonus
