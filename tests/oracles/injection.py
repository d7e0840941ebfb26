"""Who belongs to a hotspot, one stop at a time with Shapely."""

import shapely


def signed_distance(polygon, x, y):
    point = shapely.Point(x, y)
    return polygon.boundary.distance(point) * (-1 if polygon.contains(point) else 1)


def reaches(people_stops, polygons, stops):
    """The smallest buffer that takes in each person who has enough stops, by position."""
    return {
        person: max(sorted(signed_distance(polygon, x, y) for x, y in points)[stops - 1] for polygon in polygons)
        for person, points in enumerate(people_stops)
        if len(points) >= stops
    }


def members(people_stops, regions, stops):
    return [
        person
        for person, points in enumerate(people_stops)
        if all(sum(shapely.intersects_xy(region, x, y) for x, y in points) >= stops for region in regions)
    ]
