"""The colours and labels that the map, its legend, the cards and the plots share."""

from string import ascii_uppercase

from gpufair.report.words.figures import Group

# Outlines are dark, and none is blue or orange, so that they stand out from the results beneath.
HOTSPOT_COLOURS = ("#1b232e", "#0a7048", "#a3219b", "#c0142b", "#5b35c9", "#66660a")
DENSITY_COLOURS = ("#e3eaee", "#d5e0e6", "#c5d4dd", "#b3c6d2", "#a0b7c6", "#8ba6b9", "#7393aa")
# Lower to higher. Neither hue says good or bad, and they stay apart for the colour-blind.
RESULT_COLOURS = ("#3a72b0", "#6299cb", "#94bcdd", "#c3d9ea", "#e9e7e2", "#f7dbb4", "#f3ba79", "#e69447", "#c96c1e")


def hotspot_colour(number: int) -> str:
    return HOTSPOT_COLOURS[(number - 1) % len(HOTSPOT_COLOURS)]


def density_colours(bands: int) -> tuple[str, ...]:
    """Sparse data has few bands, and takes darker ones so as to be seen."""
    return DENSITY_COLOURS[(len(DENSITY_COLOURS) - bands + 1) // 2 :][:bands]


def result_colour(level: int) -> str:
    return RESULT_COLOURS[len(RESULT_COLOURS) // 2 + level]


def region_labels(hotspot: Group) -> list[str]:
    number, regions = hotspot["number"], len(hotspot["regions"])
    if regions == 1:
        return [str(number)]
    return [f"{number}{ascii_uppercase[at] if at < len(ascii_uppercase) else f'.{at + 1}'}" for at in range(regions)]
