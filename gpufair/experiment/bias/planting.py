"""The paper's way to make a hotspot: sample polygons, rotate and move them, and buffer them to a number of people."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpufair.experiment.bias.buffering import StopIndex
from gpufair.experiment.options import Configuration
from gpufair.runtime.errors import InputError, require
from gpufair.runtime.windows import Window
from gpufair.trajectories.records import Stops
from gpufair.trajectories.visit_kinds import DESTINATION, PASSING, STOP, VisitKind, home_kind

BASE_POLYGONS = 51  # as many as the paper has census block groups
PEOPLE_TOLERANCE = 10
ATTEMPTS = 1000
MOVES = 100
ARC_SEGMENTS = 64  # to a quarter circle, which keeps an outline within 0.01% of its buffer


@dataclass(frozen=True, eq=False)
class PlantedHotspot:
    regions: tuple[shapely.Geometry, ...]  # in the plane; no two touch
    buffer_m: float
    members: NDArray[np.int32]  # ascending positions
    kinds: tuple[VisitKind, ...] = ()  # of visit to each region, if some have hours, are passed or are trips' ends


class _Visitors(NamedTuple):
    """Those whom a bias can fall on."""

    kinds: tuple[VisitKind, ...]  # by region
    first_m: NDArray[np.float64] | None  # (2, people): the one point that must lie in the first region, or NaN
    others: StopIndex | None  # the visits to the other regions; None if nobody has any


class Planter:
    """Makes hotspots on one set of stops. It may be used from several threads at once."""

    def __init__(
        self, index: StopIndex, seed: int, polygons: NDArray[np.object_] | None = None, stops: Stops | None = None
    ) -> None:
        """A bias on any kind of visit but plain stops needs the `stops` that were indexed."""
        self.index, self._stops = index, stops
        self.polygons = _voronoi_cells(index, seed) if polygons is None else _near_stops(polygons, index)
        self._indexes: dict[VisitKind, StopIndex | None] = {STOP: index}

    def _kinds(self, configuration: Configuration) -> tuple[VisitKind, ...]:
        window = Window.parse(configuration.during) if configuration.during else None
        if self._stops is not None and self._stops.unit == "trip":
            require(
                configuration.regions <= 2 and configuration.stops == 1 and not configuration.residents,
                "A trip starts in a hotspot's first region, and ends in its second. Give --regions 1 or 2, and leave "
                "out --stops and --residents.",
            )
            return (VisitKind("origin", window), DESTINATION)[: configuration.regions]
        kinds = (PASSING if configuration.passing else VisitKind("stop", window),) * configuration.regions
        if not configuration.residents:
            return kinds
        assert self._stops is not None
        return (home_kind(self._stops), *kinds[1:])

    def _visitors(self, configuration: Configuration) -> _Visitors:
        kinds, first_m = self._kinds(configuration), None
        indexed = STOP if kinds[-1].is_home else kinds[-1]
        if indexed not in self._indexes:
            assert self._stops is not None
            points = indexed.points(self._stops)
            self._indexes[indexed] = StopIndex(points.offsets, points.x_m, points.y_m) if len(points.x_m) else None
        if kinds[0] != indexed:
            assert self._stops is not None
            points, first_m = kinds[0].points(self._stops), np.full((2, self.index.people), np.nan)
            first_m[:, np.diff(points.offsets) > 0] = points.x_m, points.y_m
        return _Visitors(kinds, first_m, self._indexes[indexed])

    def check(self, configuration: Configuration) -> None:
        """Refuse at once what no number of attempts could give."""
        regions, (kinds, first_m, index) = configuration.regions, self._visitors(configuration)
        needed = (regions - (first_m is not None)) * configuration.stops
        needed += kinds[0].is_home and kinds[-1] in (STOP, kinds[0])  # one stop makes a home
        require(
            len(self.polygons) >= regions,
            f"A hotspot needs {regions} base polygons, and only {len(self.polygons)} lie over the stops. "
            "Lower --regions, or give --base-polygons that cover the data.",
        )
        enough = np.diff(index.offsets) >= needed if index else np.zeros(self.index.people, np.bool_)
        able = np.count_nonzero(enough if first_m is None else enough & ~np.isnan(first_m[0]))
        when = kinds[0].when or kinds[-1].when
        require(
            able >= max(1, configuration.people - PEOPLE_TOLERANCE),
            f"No hotspot can hold {configuration.people:,} people: a member needs {needed} or more stops{when}, which "
            f"{able:,} people have. Lower --people, --regions or --stops.",
        )

    def plant(self, configuration: Configuration, random: np.random.Generator) -> PlantedHotspot:
        self.check(configuration)
        visitors = self._visitors(configuration)
        for _ in range(ATTEMPTS):
            chosen = random.choice(len(self.polygons), configuration.regions, replace=False)
            moved = [_displace(polygon, random) for polygon in self.polygons[chosen]]
            if all(polygon is not None for polygon in moved) and (
                hotspot := self._buffer(moved, configuration, visitors)
            ):
                return hotspot
        raise InputError(
            f"None of {ATTEMPTS:,} attempts gave a hotspot of {configuration.people:,} people (give or take "
            f"{PEOPLE_TOLERANCE}) with {configuration.stops} or more stops in each of {configuration.regions} separate "
            "regions: the regions grew into each other, or too many people share one spot. Change --people, lower "
            "--regions or --stops, or give other --base-polygons."
        )

    def _buffer(
        self, polygons: list[shapely.Geometry], configuration: Configuration, visitors: _Visitors
    ) -> PlantedHotspot | None:
        target, (kinds, first_m, index) = configuration.people, visitors
        assert index is not None
        enough = target + PEOPLE_TOLERANCE + 1
        if first_m is not None:
            people, needed_m = index.nearest_residents(first_m, polygons, configuration.stops, enough)
        else:
            people, needed_m = index.nearest_people(polygons, configuration.stops, enough)
        # A buffer cannot part people who need the same one. It is put midway between two, clear of every stop.
        steps_m = np.append(needed_m, needed_m[-1] + 2.0)
        sizes = np.flatnonzero(np.diff(steps_m) > 1e-6) + 1
        size = sizes[np.argmin(np.abs(sizes - target))]
        if abs(size - target) > PEOPLE_TOLERANCE:
            return None
        buffer_m = float(steps_m[size - 1] + steps_m[size]) / 2
        if buffer_m > 0 and any(one.distance(other) <= 2 * buffer_m for one, other in combinations(polygons, 2)):
            return None
        regions = tuple(polygon.buffer(buffer_m, quad_segs=ARC_SEGMENTS) for polygon in polygons)
        if shapely.is_empty(regions).any() or any(one.intersects(other) for one, other in combinations(regions, 2)):
            return None
        plain = all(kind == STOP or kind.is_home for kind in kinds)
        return PlantedHotspot(regions, buffer_m, np.sort(people[:size]), () if plain else kinds)


def _displace(polygon: shapely.Geometry, random: np.random.Generator) -> shapely.Geometry | None:
    """Rotate about the centre of the bounding box, then move to anywhere that still meets that box."""
    low, high = np.reshape(polygon.bounds, (2, 2))
    centre, box = (low + high) / 2, shapely.box(*low, *high)
    angle = random.uniform(0, 2 * np.pi)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    corners = (shapely.get_coordinates(polygon) - centre) @ rotation
    for _ in range(MOVES):
        position = random.uniform(low - corners.max(axis=0), high - corners.min(axis=0))
        moved = shapely.set_coordinates(polygon, corners + position)  # a new geometry
        if moved.intersects(box):
            return moved
    return None


def _voronoi_cells(index: StopIndex, seed: int) -> NDArray[np.object_]:
    """Cells around stops drawn at random: small where people are many, as census areas are."""
    rows = np.random.default_rng([seed, 3]).integers(len(index.x_m), size=200 * BASE_POLYGONS)
    sample_m = np.column_stack((index.x_m[rows], index.y_m[rows])).round()
    # The frame leaves out stray stops, which would stretch the outer cells over empty land.
    low, high = np.quantile(sample_m, [0.005, 0.995], axis=0) + [[-10.0], [10.0]]
    sample_m = sample_m[((sample_m > low) & (sample_m < high)).all(axis=1)]
    sites = list(dict.fromkeys(map(tuple, sample_m.tolist())))[:BASE_POLYGONS]
    frame = shapely.box(*low, *high)
    if len(sites) == 1:
        return np.array([frame])
    cells = shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=frame, ordered=True)
    return shapely.intersection(shapely.get_parts(cells), frame)


def _near_stops(polygons: NDArray[np.object_], index: StopIndex) -> NDArray[np.object_]:
    """The polygons that lie over the data, as the paper keeps 51 of a state's block groups."""
    tiles = shapely.STRtree(shapely.points(index.tile_x_m, index.tile_y_m))
    kept = polygons[np.unique(tiles.query(polygons, predicate="dwithin", distance=index.tile_radius_m)[0])]
    return kept[shapely.area(kept) > 0]
