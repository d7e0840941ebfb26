"""Which cell holds a point, one point at a time."""

import math
from fractions import Fraction


def square_cell(x, y, size, shift):
    return math.floor((x - shift) / size), math.floor((y - shift) / size)


def hexagon_cell(x, y, size, shift):
    """The nearest centre of a triangular lattice with one centre for each size ** 2 of area."""
    width = size * math.sqrt(2 / math.sqrt(3))
    height = size**2 / width
    column, row = round((x - shift) / width), round((y - shift) / height)
    near = [(column + across, row + up) for across in range(-2, 3) for up in range(-2, 3)]
    return min(
        near, key=lambda at: math.dist((x - shift, y - shift), ((at[0] + at[1] % 2 / 2) * width, at[1] * height))
    )


def first_box(x, y, boxes):
    """The number of the first (west, south, east, north) that holds the point, east and north excluded; else -1."""
    return next((cell for cell, box in enumerate(boxes) if box[0] <= x < box[2] and box[1] <= y < box[3]), -1)


def first_zone(x, y, zones):
    """The number of the first zone, a list of closed rings, that holds the point or has it on a ring; else -1."""
    x, y = Fraction(x), Fraction(y)
    for cell, rings in enumerate(zones):
        crossings = 0
        for ring in rings:
            corners = [(Fraction(east), Fraction(north)) for east, north in ring]
            for (x1, y1), (x2, y2) in zip(corners, corners[1:], strict=False):
                between = min(x1, x2) <= x <= max(x1, x2) and min(y1, y2) <= y <= max(y1, y2)
                if between and (x - x1) * (y2 - y1) == (y - y1) * (x2 - x1):
                    return cell
                if (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1):
                    crossings += 1
        if crossings % 2:
            return cell
    return -1
