"""Every sentence is made for people. Under --unit trip it is reworded last of all, sparing the user's own names."""

import re
from collections.abc import Callable, Iterator

from gpufair.report.folder import Summary
from gpufair.report.words.figures import is_by_trip
from gpufair.runtime.trip_words import of_trips


def in_its_unit(summary: Summary) -> Callable[[str], str]:
    if not is_by_trip(summary):
        return str
    spared = sorted({name for name in _unquoted_names(summary) if name and of_trips(name) != name}, key=len)
    if not spared:
        return of_trips
    longest_first = "|".join(map(re.escape, reversed(spared)))
    names = re.compile(rf'("[^"]*"|(?<!\w)(?:{longest_first})(?!\w))')
    return lambda text: "".join(part if at % 2 else of_trips(part) for at, part in enumerate(names.split(text)))


def _unquoted_names(summary: Summary) -> Iterator[str | None]:
    yield from (*summary["parameters"]["profile"], *summary["parameters"]["given"])
    for hotspot in summary["hotspots"]:
        for around in (region["surroundings"] for region in hotspot["regions"]):
            yield from (*around.get("areas", ()), *around.get("landmarks", ()), around.get("from"))
        yield from (one["name"] for profile in hotspot["profile"].values() for one in profile.get("classes", ()))
