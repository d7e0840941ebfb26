"""Slow, obvious versions of what the input layer computes."""

from datetime import UTC, datetime, timedelta


def id_key(text):
    try:
        if str(int(text)) == text:
            return 0, int(text), ""
    except ValueError:
        pass
    return 1, 0, text


def microseconds(time):
    """Since 1970: in UTC if the time has a zone, and as written if not."""
    return (time - datetime(1970, 1, 1, tzinfo=time.tzinfo and UTC)) // timedelta(microseconds=1)


def offset_seconds(time):
    return int(time.utcoffset().total_seconds()) if time.tzinfo else 0
