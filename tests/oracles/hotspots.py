"""Hotspots as a reader would check them: from hotspots.geojson and the input, one stop at a time."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from pyproj import Transformer


def people_in_every_outline(offsets, x_m, y_m, outlines, least_stops=1):
    owners = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
    people = set(range(len(offsets) - 1))
    for outline in outlines:
        counts = Counter(owners[shapely.intersects(outline, shapely.points(x_m, y_m))].tolist())
        people &= {person for person, count in counts.items() if count >= least_stops}
    return people


@dataclass
class Town:
    """`stops` has person, x and y. `people` has value, stratum, household, home_x and home_y, by person from 0."""

    stops: pd.DataFrame
    people: pd.DataFrame
    crs: str

    def hotspots(self, geojson):
        """Each one's properties, and its regions as (outline in the plane, least stops or None for residents)."""
        to_plane, regions, properties = Transformer.from_crs(4326, self.crs, always_xy=True), defaultdict(list), {}
        for feature in geojson["features"]:
            about, shape = feature["properties"], shapely.geometry.shape(feature["geometry"])
            outline = shapely.transform(shape, to_plane.transform, interleaved=False)
            regions[about["hotspot"]].append((outline, about["least_stops"]))
            properties[about["hotspot"]] = about
        return [(properties[number], regions[number]) for number in sorted(regions)]

    def stops_in(self, outline):
        inside = shapely.intersects_xy(outline, self.stops["x"], self.stops["y"])
        return np.bincount(self.stops["person"][inside], minlength=len(self.people))

    @property
    def counts(self):
        return np.bincount(self.stops["person"], minlength=len(self.people))

    def members(self, regions):
        homes = self.people["home_x"], self.people["home_y"]
        met = [self.stops_in(one) >= least if least else shapely.intersects_xy(one, *homes) for one, least in regions]
        return np.logical_and.reduce(met)

    def gap(self, members, among=slice(None), also=0):
        """The slope of the value on membership within strata, and its z with households as clusters."""
        table = self.people.assign(member=members.astype(float), also=also)[among]
        pair = table[["value", "member"]]
        value, member = (pair - pair.groupby([table["stratum"], table["also"]]).transform("mean")).to_numpy().T
        if not member.any():
            return 0.0, 0.0
        slope = value @ member / (member @ member)
        sums = np.bincount(table["household"], member * (value - slope * member))
        return slope, slope * (member @ member) / (np.sqrt(sums @ sums) + 1e-12)

    def used_share(self, outline):
        """Of its area, within 250 m of a stop, or within a tenth of its width if that is more."""
        west, south, east, north = outline.bounds
        x, y = np.meshgrid(np.linspace(west, east, 60), np.linspace(south, north, 60))
        probes = shapely.points(x, y)[shapely.intersects_xy(outline, x, y)]
        tree = shapely.STRtree(shapely.points(self.stops[["x", "y"]].drop_duplicates()))
        near = tree.query_nearest(probes, max(250, np.sqrt(outline.area) / 10), all_matches=False)
        return near.shape[1] / len(probes)

    def broken_rules(self, geojson):
        """(hotspot, the rule that it breaks)."""
        broken, taken = [], np.zeros(len(self.people), bool)
        bands = np.log(self.counts + 0.5) // np.log(1.2)
        for about, regions in self.hotspots(geojson):
            members, sign = self.members(regions), np.sign(about["net_gap"])
            gap, z = self.gap(members)
            simpler = [regions[:at] + regions[at + 1 :] for at in range(len(regions)) if len(regions) > 1]
            simpler += [
                [*regions[:at], (outline, 1), *regions[at + 1 :]]
                for at, (outline, least) in enumerate(regions)
                if least != 1
            ]
            rules = {
                "counts everyone who fits its words": members.sum() == about["people"],
                "holds at most half of the people": members.mean() <= 0.5,
                "holds at most half of the stops": all(
                    2 * self.stops_in(one).sum() <= len(self.stops) for one, _ in regions
                ),
                "keeps to used land": all(self.used_share(one) >= 0.8 for one, _ in regions),
                "has a clear gap": sign * z >= 2.5,
                "has a gap of its own": sign * self.gap(members, ~taken)[1] >= 2,
                "needs each condition": all(
                    sign * self.gap(members, members | self.members(one))[1] >= 2 for one in simpler
                ),
                "is not the amount of data": self.gap(members, also=bands)[0] / gap >= 0.4,
            }
            broken += [(about["hotspot"], rule) for rule, kept in rules.items() if not kept]
            taken |= members
        return broken
