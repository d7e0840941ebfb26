"""Windows of the week on the local clock, as --hours names them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from gpufair.runtime.declaration import refusal

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
EVERY_DAY, WEEKDAYS, WEEKEND = tuple(range(7)), tuple(range(5)), (5, 6)
AUTO = "auto"
_NAMED_DAYS = {"weekday": WEEKDAYS, "weekdays": WEEKDAYS, "weekend": WEEKEND, "weekends": WEEKEND, "daily": EVERY_DAY}
_WINDOW = re.compile(r"(?P<days>[a-z][a-z ,-]*?)? ?(?:(\d\d?)(?::([0-5]\d))? ?- ?(\d\d?)(?::([0-5]\d))?)?")
_CURE = 'Give days, hours or both, on a 24-hour clock, such as 22-06, "Fri 11-15", "Mon-Fri 07:30-09" or Sat,Sun'


@dataclass(frozen=True, order=True)
class Window:
    """It includes its start and not its end. One that runs past midnight belongs to the day on which it starts."""

    days: tuple[int, ...]  # ascending; Monday is 0
    start_minute: int = 0  # of the day
    minutes: int = DAY_MINUTES  # its length

    @classmethod
    def parse(cls, text: str, flag: str = "--hours") -> "Window":
        found = _WINDOW.fullmatch(" ".join(str(text).lower().replace("–", "-").split()))
        days = found and found[0] and (_days(found["days"]) if found["days"] else EVERY_DAY)
        if not found or not days:
            raise refusal(flag, text, _CURE)
        start, end = (60 * int(found[at] or 0) + int(found[at + 1] or 0) for at in (2, 4))
        if start >= DAY_MINUTES or end > DAY_MINUTES or (found[2] and start == end):
            raise refusal(flag, text, _CURE)
        window = cls(days, start, (end - start) % DAY_MINUTES or DAY_MINUTES)
        if window == cls(EVERY_DAY):
            raise refusal(flag, text, "That is the whole week, which every audit tests. Give a part of it")
        return window

    @property
    def whole_days(self) -> bool:
        return self.minutes == DAY_MINUTES

    @property
    def starts(self) -> list[int]:
        """In minutes from the start of Monday."""
        return [day * DAY_MINUTES + self.start_minute for day in self.days]

    @property
    def name(self) -> str:
        """As it is stored, and as `parse` reads it: "Fri 11-15"."""
        runs = [[day for _, day in run] for _, run in groupby(enumerate(self.days), lambda pair: pair[1] - pair[0])]
        days = ",".join("-".join(DAYS[day][:3] for day in sorted({run[0], run[-1]})) for run in runs)
        hours = "-".join(clock.removesuffix(":00") for clock in self._clocks)
        return " ".join([days] * (self.days != EVERY_DAY) + [hours] * (not self.whole_days))

    @property
    def words(self) -> str:
        """To end a clause: "on Fridays between 11:00 and 15:00"."""
        *first, last = (f"{DAYS[day]}s" for day in self.days)
        listed = f"on {', '.join(first)} and {last}" if first else f"on {last}"
        days = {EVERY_DAY: "", WEEKDAYS: "on weekdays"}.get(self.days, listed)
        if self.whole_days:
            return days
        start, end = self._clocks
        next_day = " the next day" if days and self.start_minute + self.minutes > DAY_MINUTES else ""
        return f"{days} between {start} and {end}{next_day}".strip()

    @property
    def _clocks(self) -> list[str]:
        ends = (self.start_minute, (self.start_minute + self.minutes - 1) % DAY_MINUTES + 1)
        return [f"{minute // 60:02}:{minute % 60:02}" for minute in ends]


def _days(text: str) -> tuple[int, ...]:
    """Empty if some part is no day."""
    days: set[int] = set()
    for part in re.split(r"[ ,]+", re.sub(" ?- ?", "-", text).strip(" ,")):
        ends = [_day(word) for word in part.split("-")]
        if part in _NAMED_DAYS:
            days.update(_NAMED_DAYS[part])
        elif len(ends) <= 2 and min(ends) >= 0:
            days.update((ends[0] + later) % 7 for later in range((ends[-1] - ends[0]) % 7 + 1))
        else:
            return ()
    return tuple(sorted(days))


def _day(word: str) -> int:
    return next((day for day in EVERY_DAY if len(word) >= 3 and f"{DAYS[day]}s".lower().startswith(word)), -1)


_PARTS_OF_THE_DAY = ((6, 6), (12, 5), (17, 5), (22, 8))  # first hour and length
AUTO_WINDOWS = (
    *(
        Window(days, 60 * hour, 60 * hours)
        for days in (EVERY_DAY, WEEKDAYS, (5,), (6,))
        for hour, hours in _PARTS_OF_THE_DAY
    ),
    *(Window(days) for days in (WEEKEND, (5,), (6,))),
)


def window_names(given: str | Iterable[str]) -> tuple[str, ...]:
    """Each once and in one order, however they were written."""
    texts = [str(one) for one in given] if isinstance(given, Iterable) and not isinstance(given, str) else [str(given)]
    own = {Window.parse(text) for text in texts if text.strip().lower() != AUTO}
    return (*[AUTO] * any(text.strip().lower() == AUTO for text in texts), *(one.name for one in sorted(own)))


def windows_named(names: Iterable[str]) -> tuple[Window, ...]:
    listed = (window for name in names for window in (AUTO_WINDOWS if name == AUTO else [Window.parse(name)]))
    return tuple(dict.fromkeys(listed))
