"""cuSpatial 25.04, over Shapely, with its faults.

A point is lost if it lies on an edge, or has the x of any vertical edge of the polygon. Worse than the real one, this
also loses one hit in fifty, and takes points just outside a polygon to be inside, as other rounding might.
"""

import numpy as np
import pandas as pd
import shapely

from tests.gpu.standins.frames import Series, frame_of, shuffled
from tests.gpu.standins.machine import Machine, Misuse, api

ROUNDING_M = 1e-7


def _coordinates(interleaved):
    if interleaved.dtype != np.float64 or interleaved.held.ndim != 1 or not np.isfinite(interleaved.held).all():
        raise Misuse("coordinates must be one flat, finite float64 array")
    return interleaved.held.reshape(-1, 2)


class GeoSeries:
    def __init__(self, shapes):
        self.shapes = shapes

    @staticmethod
    @api("cuspatial.GeoSeries.from_points_xy")
    def from_points_xy(points_xy):
        return GeoSeries(shapely.points(_coordinates(points_xy)))

    @staticmethod
    @api("cuspatial.GeoSeries.from_polygons_xy")
    def from_polygons_xy(polygons_xy, ring_offset, part_offset, geometry_offset):
        vertices, offsets = _coordinates(polygons_xy), (ring_offset.held, part_offset.held, geometry_offset.held)
        lengths = (len(vertices), len(ring_offset) - 1, len(part_offset) - 1)
        if any(level[0] != 0 or level[-1] != length for level, length in zip(offsets, lengths, strict=True)):
            raise Misuse("offsets must span vertices, rings and parts; cuSpatial does not check them")
        if (vertices[offsets[0][:-1]] != vertices[offsets[0][1:] - 1]).any():
            raise Misuse("rings must be closed")
        # Every later call numbers the parts, not the rows.
        return GeoSeries(shapely.from_ragged_array(shapely.GeometryType.POLYGON, vertices, offsets[:2]))


class Tree:
    def __init__(self, points, order, frame):
        self.points, self.order, self.frame = points, order, frame
        self.index = shapely.STRtree(points.shapes[order])


@api("cuspatial.quadtree_on_points")
def quadtree_on_points(points, x_min, x_max, y_min, y_max, scale, max_depth, max_size):
    x, y = shapely.get_coordinates(points.shapes).T
    if not ((x > x_min) & (x < x_max) & (y > y_min) & (y < y_max)).all():
        raise Misuse("points outside the box are misfiled")
    if not 1 <= max_depth <= 15 or scale < max(x_max - x_min, y_max - y_min) / (2**max_depth + 2):
        raise Misuse("the depth or the scale would be clamped")
    order = Machine.current.random.permutation(len(x)).astype(np.uint32)
    return Series(order), Tree(points, order, (x_min, x_max, y_min, y_max, scale, max_depth))


@api("cuspatial.polygon_bounding_boxes")
def polygon_bounding_boxes(polygons):
    return frame_of(pd.DataFrame(shapely.bounds(polygons.shapes), columns=["minx", "miny", "maxx", "maxy"]))


@api("cuspatial.join_quadtree_and_bounding_boxes")
def join_quadtree_and_bounding_boxes(quadtree, bounding_boxes, x_min, x_max, y_min, y_max, scale, max_depth):
    if quadtree.frame != (x_min, x_max, y_min, y_max, scale, max_depth):
        raise Misuse("the join must get the tree's own box, scale and depth")
    boxes = shapely.box(*(bounding_boxes.held.to_numpy() + ROUNDING_M * np.array([-1, -1, 1, 1])).T)
    box, quadrant = quadtree.index.query(boxes)  # each point is a quadrant of its own
    return frame_of(pd.DataFrame({"bbox_offset": box, "quad_offset": quadrant}))


@api("cuspatial.quadtree_point_in_polygon")
def quadtree_point_in_polygon(poly_quad_pairs, quadtree, point_indices, points, polygons):
    if points is not quadtree.points or point_indices.held is not quadtree.order:
        raise Misuse("these are not the tree's points")
    polygon, position = poly_quad_pairs.held.to_numpy().T
    tested = points.shapes[quadtree.order[position]]
    distance = shapely.distance(polygons.shapes[polygon], tested)
    hit = shapely.contains(polygons.shapes[polygon], tested) | ((distance > 0) & (distance < ROUNDING_M))
    vertices, owner = shapely.get_coordinates(polygons.shapes, return_index=True)
    vertical = np.flatnonzero((np.diff(vertices[:, 0]) == 0) & (np.diff(owner) == 0))
    hit &= ~np.isin(polygon + 1j * shapely.get_x(tested), owner[vertical] + 1j * vertices[vertical, 0])
    hit &= Machine.current.random.random(len(hit)) > 0.02
    hits = pd.DataFrame({"polygon_index": polygon[hit], "point_index": position[hit]}, dtype=np.uint32)
    return frame_of(shuffled(hits))


CUSPATIAL = {
    member.__name__: member
    for member in (
        GeoSeries,
        quadtree_on_points,
        polygon_bounding_boxes,
        join_quadtree_and_bounding_boxes,
        quadtree_point_in_polygon,
    )
}
