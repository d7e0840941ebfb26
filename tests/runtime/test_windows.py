"""How --hours is read, named and put in words."""

import pytest

from gpufair.runtime.errors import InputError
from gpufair.runtime.options import ScanOptions
from gpufair.runtime.windows import AUTO_WINDOWS, Window


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ("22-6", "22-06", "between 22:00 and 06:00"),
        (" friday  11:00 – 15", "Fri 11-15", "on Fridays between 11:00 and 15:00"),
        ("weekdays 7:30-9", "Mon-Fri 07:30-09", "on weekdays between 07:30 and 09:00"),
        ("Sat 22-02", "Sat 22-02", "on Saturdays between 22:00 and 02:00 the next day"),
        ("Sun, Sat", "Sat-Sun", "on Saturdays and Sundays"),
        ("Sat-Mon 0-24", "Mon,Sat-Sun", "on Mondays, Saturdays and Sundays"),
        ("Tues 18-0", "Tue 18-24", "on Tuesdays between 18:00 and 24:00"),
    ],
)
def test_a_window_has_one_name_however_it_is_written(text, name, words):
    window = Window.parse(text)
    assert (window.name, window.words) == (name, words) and Window.parse(name) == window


@pytest.mark.parametrize("text", ["", "22", "9-9", "24-03", "10-25", "9:75-10", "S 1-2", "9am-5pm", "0-24", "Mon-", 7])
def test_what_is_no_window_is_refused(text):
    with pytest.raises(InputError, match="--hours cannot be"):
        ScanOptions(hours=text)


def test_the_order_of_windows_changes_nothing_and_they_bring_the_thorough_search():
    options = ScanOptions(hours=["Fri 11-15", "22-6", "AUTO"])
    assert options == ScanOptions(hours=["auto", "22-06", "friday 11-15", "22-06"], search="thorough")
    assert options.windows == (*AUTO_WINDOWS, Window((4,), 660, 240))
    assert [Window.parse(window.name) for window in AUTO_WINDOWS] == list(AUTO_WINDOWS)
    assert ScanOptions(routes=True).search == "thorough" and ScanOptions(hours=[]).search == "paper"
