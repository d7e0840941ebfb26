"""Wording that several stages share."""


def position_text(lon: float, lat: float) -> str:
    return f"{abs(lat):.4f} {'S' if lat < 0 else 'N'}, {abs(lon):.4f} {'W' if lon < 0 else 'E'}"


def distance_text(metres: float) -> str:
    return f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"


def people_text(people: int) -> str:
    return "1 person" if people == 1 else f"{people:,} people"
