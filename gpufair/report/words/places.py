"""Where a hotspot's regions are, how large they are, and what its people do in them."""

from gpufair.report.folder import Summary
from gpufair.report.words.figures import Group, Region, count, is_by_trip, listed
from gpufair.runtime.text import distance_text, position_text
from gpufair.trajectories.visit_kinds import VisitKind

NAMES_SAID = 3
WHOLLY, MOSTLY = 0.97, 0.5  # shares of a region's area
OBLONG = 1.6  # length over width, from which both are given
WALKING_M_A_MINUTE, LONGEST_WALK_MINUTES = 80, 60
VISIT_VERBS = {"passing": "pass through", "origin": "start in", "destination": "end in"}
VISIT_LABELS = {"passing": "pass here", "origin": "from here", "destination": "to here"}
HOME_RULES = {"checkins": "check in on the most days", "points": "have the most points"}


def knows_homes(summary: Summary) -> bool:
    """Only then may anyone be said to live somewhere."""
    return summary["parameters"].get("home_basis") in ("known", "nights")


def home_rule(summary: Summary) -> str:
    """What was taken for a home, unless the user gave them."""
    parameters = summary["parameters"]
    rule = HOME_RULES.get(parameters["kind"], "spend the most time")
    if parameters.get("home_basis") == "known":
        return ""
    if knows_homes(summary):
        return f"Homes are estimated: people are taken to live where they {rule}."
    return f"A person's most visited place is where they {rule}, and need not be their home."


def is_home(region: Region) -> bool:
    return region.get("condition") == "lives"  # in older results every region asks for one stop


def has_single_points(summary: Summary) -> bool:
    return summary["parameters"]["kind"] == "points" and summary["parameters"].get("one_stop_each", False)


def condition_verb(summary: Summary, region: Region) -> str:
    """What a hotspot's people do in a region, in words that the place follows, and then `hours_text`."""
    least_stops = region.get("least_stops", 1)
    if "visit" in region:
        return VISIT_VERBS[region["visit"]]
    if is_home(region) and knows_homes(summary):
        return "live in"
    if has_single_points(summary):
        return "are located in"
    if is_home(region):
        return "have their most visited place in"
    if summary["parameters"]["kind"] == "points":
        return "have a point in" if least_stops == 1 else f"have at least {least_stops:,} points in"
    if least_stops > 1:
        return f"stop at least {least_stops:,} times in"
    return "start or end in" if is_by_trip(summary) else "are in" if "hours" in region else "spend time in"


def hours_text(region: Region) -> str:
    """To end a clause: " on Sundays between 06:00 and 12:00", or nothing."""
    return VisitKind.from_record(region).when


def condition_label(summary: Summary, region: Region) -> str:
    """For the map. A single stop at any hour needs no words."""
    if is_home(region):
        return "live here" if knows_homes(summary) else "" if has_single_points(summary) else "most visited place"
    what = VISIT_LABELS.get(region.get("visit", ""), f"{region['least_stops']:,}+ stops" * (region["least_stops"] > 1))
    hours = region.get("hours", "")
    return ", ".join(filter(None, (what, hours + " h" * hours[-1:].isdigit())))


def doings(summary: Summary, hotspot: Group, places: list[str]) -> str:
    """What the people do in each of these places, which stand for the regions. A home or an origin comes first."""
    pairs = zip(hotspot["regions"], places, strict=True)
    regions, where = zip(*sorted(pairs, key=lambda pair: not _comes_first(pair[0])), strict=True)
    verbs, hours = [condition_verb(summary, region) for region in regions], list(map(hours_text, regions))
    if [region.get("visit") for region in regions] == ["origin", "destination"] and not any(hours):
        return "go from {} to {}".format(*where)
    if len(set(verbs)) > 1 or any(hours):
        return listed([f"{verb} {place}{when}" for verb, place, when in zip(verbs, where, hours, strict=True)])
    each = " both" if all(region.get("least_stops", 1) == 1 for region in regions) else " each of 2 places:"
    several = {1: "", 2: each}.get(len(places), f" each of {len(places)} places:")
    return f"{verbs[0]}{several} {listed(list(where))}"


def _comes_first(region: Region) -> bool:
    return is_home(region) or region.get("visit") == "origin"


def region_text(region: Region) -> str:
    """For a reader who has no map."""
    if region["name"]:
        return zones_text(region)
    around = f"{'the largest ' * (region.get('parts', 1) > 1)}around {position_text(region['lon'], region['lat'])}"
    return f"an area {size_text(region)} ({location_text(region) if is_named(region) else around})"


def zones_text(region: Region) -> str:
    """Of a region that is made of the user's zones. A stop in any of them counts."""
    zones = [f'"{zone}"' for zone in region.get("zones") or [region["name"]]]
    if len(zones) <= NAMES_SAID + 1:
        return zones[0] if len(zones) == 1 else f"the area of {listed(zones)}"
    return f"the area of {listed([*zones[:NAMES_SAID], count(len(zones) - NAMES_SAID, 'other zone')])}"


def size_text(region: Region) -> str:
    across_m = region["area_m2"] ** 0.5  # older results give only the area
    length_m, width_m = region.get("length_m", across_m), region.get("width_m", across_m)
    if region.get("parts", 1) > 1:  # most of the rectangle around them may be empty
        return f"of {region['parts']:,} separate parts, spread over about {_rough(length_m)}"
    return f"about {_rough(length_m)}" + (f" by {_rough(width_m)}" if length_m > OBLONG * width_m else " across")


def walk_text(region: Region) -> str:
    minutes = region["length_m"] / WALKING_M_A_MINUTE
    if minutes > LONGEST_WALK_MINUTES:
        return ""
    minutes = max(1, round(minutes)) if minutes < 10 else 5 * round(minutes / 5)
    return f"{count(minutes, 'minute')} on foot"


def is_named(region: Region) -> bool:
    """By the file of --names."""
    return bool(region.get("surroundings", {}).keys() & {"areas", "landmarks", "from"})


def location_text(region: Region) -> str:
    around = region["surroundings"]
    if "areas" in around:
        return _areas_text(around["areas"], around["covered"])
    if "landmarks" in around:
        return f"including {_some(around['landmarks'], 'other named place')}"
    start = around.get("from", "the middle of the data")
    if around["distance_m"] < region["width_m"] / 3:
        return f"next to {start}" if "from" in around else f"near {start}"
    return f"centred {_rough(around['distance_m'])} {around['direction']} of {start}"


def _areas_text(names: list[str], covered: list[float]) -> str:
    """`covered` is the share of the region in the first area, the first two, and so on."""
    for said, share in enumerate(covered[:NAMES_SAID], 1):
        if share >= WHOLLY:
            return f"in {listed(names[:said])}"
    if covered[:NAMES_SAID][-1] > MOSTLY:
        return f"mostly in {listed(names[:NAMES_SAID])}"
    extent = "across" if covered[-1] >= WHOLLY else "mostly across" if covered[-1] > MOSTLY else "partly in"
    return f"{extent} {_some(names, 'other named area')}"


def _some(names: list[str], others: str) -> str:
    if len(names) <= NAMES_SAID + 1:
        return listed(names)
    return listed([*names[:NAMES_SAID], count(len(names) - NAMES_SAID, others)])


def _rough(metres: float) -> str:
    return distance_text(float(f"{metres:.{1 if metres < 100 or 3000 <= metres < 10_000 else 2}g}"))
