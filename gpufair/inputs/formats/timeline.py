"""Google Timeline exports: one person's visits. The journeys between them and the raw signals are not read."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any

COLUMNS = ("latlon", "start", "end")
Visit = dict[str, Any]


def is_export_name(place: PurePosixPath) -> bool:
    """Whether a file has the name that Google gave it, which says nothing of whose it is."""
    return bool(re.fullmatch(r"(?:[Tt]imeline|location-history|20\d\d_[A-Z]{3,9})\.json", place.name))


def timeline_visits(document: Any) -> list[Visit] | None:
    """From an export of Android, iOS or the former Takeout. None for any other document."""
    if isinstance(document, dict) and isinstance(document.get("timelineObjects"), list):
        return [_from_takeout(visit) for one in document["timelineObjects"] if (visit := _inner(one, "placeVisit"))]
    segments = _inner(document, "semanticSegments") if isinstance(document, dict) else document
    if not isinstance(segments, list) or (segments is document and not any(map(_is_segment, segments))):
        return None
    visits = [segment for segment in segments if _inner(segment, "visit")]
    outer = [span for visit in visits if not _is_nested(visit) and (span := _span(visit))]
    return [_from_phone(visit) for visit in visits if not (_is_nested(visit) and _lies_within(visit, outer))]


def _inner(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _is_segment(value: Any) -> bool:
    marks = (("visit", "topCandidate"), ("activity", "topCandidate"), ("timelinePath",))
    return bool(_inner(value, "startTime")) and any(_inner(value, *keys) for keys in marks)


def _is_nested(segment: Visit) -> bool:
    """A shop in a mall is listed besides the mall."""
    return _inner(segment, "visit", "hierarchyLevel") not in (None, "0")


def _span(segment: Visit) -> tuple[float, float] | None:
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        start, end = (datetime.fromisoformat(segment[key]).timestamp() for key in ("startTime", "endTime"))
        return start, end
    return None


def _lies_within(segment: Visit, spans: list[tuple[float, float]]) -> bool:
    own = _span(segment)
    return own is not None and any(start <= own[0] and own[1] <= end for start, end in spans)


def _from_phone(segment: Visit) -> Visit:
    place = _inner(segment, "visit", "topCandidate", "placeLocation")
    position = _inner(place, "latLng") if isinstance(place, dict) else place
    return _visit(position, segment.get("startTime"), segment.get("endTime"))


def _from_takeout(visit: Visit) -> Visit:
    lat, lon = (_inner(visit, "location", key) for key in ("latitudeE7", "longitudeE7"))
    start, end = (
        _inner(visit, "duration", f"{moment}Timestamp") or _inner(visit, "duration", f"{moment}TimestampMs")
        for moment in ("start", "end")
    )
    return _visit(f"{lat}e-7, {lon}e-7" if lat and lon else None, start, end)


def _visit(*values: Any) -> Visit:
    return {name: value if isinstance(value, str) else "" for name, value in zip(COLUMNS, values, strict=True)}
