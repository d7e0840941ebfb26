"""GPX: the track points of one person. Waypoints and routes are plans, not places where someone was."""

from collections.abc import Iterator, Sequence
from functools import partial
from xml.parsers import expat

from gpufair.inputs.arrays import from_texts
from gpufair.inputs.formats.tables import Chunk, Job, Table, reading
from gpufair.inputs.formats.text import Opener
from gpufair.runtime.errors import InputError

_USUAL_POINT_BYTES = 120
_BLOCK_BYTES = 4 << 20


class GpxTable(Table):
    def __init__(self, name: str, opener: Opener, size_bytes: int) -> None:
        super().__init__(name, ["lon", "lat", "time"], size_bytes // _USUAL_POINT_BYTES)
        self.one_of_many = True
        self._opener = opener

    def jobs(self, wanted: Sequence[int]) -> Iterator[Job]:
        parser = _TrackParser(self.name)
        found = False
        with reading(self.name, expat.ExpatError, LookupError), self._opener() as file:
            block = file.read(_BLOCK_BYTES).lstrip(b" \t\r\n")
            while block:
                following = file.read(_BLOCK_BYTES)
                if points := parser.feed(block, last=not following):
                    found = True
                    yield partial(Chunk, [from_texts([point[at] for point in points]) for at in wanted])
                block = following
        if not found:
            raise InputError(f"{self.name} has no track points (trkpt). Leave it out, or export the recorded track.")


class _TrackParser:
    def __init__(self, name: str) -> None:
        self._name = name
        self._open_tags: list[str] = []
        self._point = ["", "", ""]
        self._points: list[list[str]] = []
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text
        self._parser.EntityDeclHandler = self._refuse_entities

    def feed(self, block: bytes, *, last: bool) -> list[list[str]]:
        """The longitude, latitude and time of each point that this block completes."""
        self._points = []
        self._parser.Parse(block, last)
        return self._points

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if not self._open_tags and tag != "gpx":
            raise InputError(f"{self._name} is XML but not GPX. Save it as GPX, CSV or Parquet.")
        self._open_tags.append(tag)
        if tag == "trkpt":
            self._point = [attributes.get("lon", ""), attributes.get("lat", ""), ""]

    def _end(self, _: str) -> None:
        if self._open_tags.pop() == "trkpt":
            self._points.append(self._point)

    def _text(self, text: str) -> None:
        if self._open_tags[-2:] == ["trkpt", "time"]:
            self._point[2] += text

    def _refuse_entities(self, *_: object) -> None:
        raise InputError(f"{self._name} declares XML entities, which GPX does not use. Remove its DOCTYPE.")
