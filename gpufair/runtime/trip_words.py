"""Every stage takes a trip for a person with two stops. Under --unit trip its sentences are reworded here."""

import re

# Where one phrase begins another, the longer is taken. A sentence about the people behind trips calls them riders.
PHRASES = {
    "people": "trips",
    "people's": "trips'",
    "person": "trip",
    "who": "that",
    "whom": "which",
    "who they are": "what they are like",
    "who was compared with whom": "which trips were compared",
    "everyone": "every trip",
    "everyone else": "all other trips",
    "everyone else's": "all other trips'",
    "everyone audited": "every audited trip",
    "nobody": "no trip",
    "nobody else": "no other trip",
    "nobody with movement": "no trip",
    "someone": "a trip",
    "anyone": "any trip",
    "whoever lives alone": "each such trip",
    "stop": "trip end",
    "stops": "trip ends",
    "stops that end": "trips that end",
    "people stop": "trips start or end",
    "who stop": "that start or end",
    "they stop": "they start or end",
    "no movement": "no usable row in the table of trips",
    "no usable movement data": "no usable row in the table of trips",
    "movement data": "table of trips",
}
# Users' text: whatever is quoted, the names of files and columns, and flags.
_KEPT = r"""\"[^"]*"|(?<!\w)'[^']*'(?!\w)|--unit \w+|--[\w-]+|[\w-]+[./\\=-]\w[^\s,]*"""
_PHRASE = re.compile(rf"{_KEPT}|\b({'|'.join(sorted(PHRASES, key=len, reverse=True))})\b", re.IGNORECASE)


def of_trips(text: str) -> str:
    """Plain sentences about people, as they read for trips."""

    def reworded(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        new = PHRASES[match[1].lower()]
        return new.capitalize() if match[1][0].isupper() else new

    return _PHRASE.sub(reworded, text)
