"""Building HTML so that text can never become markup: everything is escaped unless it was made here."""

import re
from collections.abc import Callable, Iterable
from html import escape, unescape


class Markup(str):
    """HTML that is already safe."""


def join(*children: str | Iterable[str] | None) -> Markup:
    """Text, markup and lists of them, one after another; None is skipped."""
    parts = []
    for child in children:
        if isinstance(child, str):
            parts.append(child if isinstance(child, Markup) else escape(child))
        elif child is not None:
            parts.append(join(*child))
    return Markup("".join(parts))


def tag(name: str, /, *children: str | Iterable[str] | None, **attributes: object) -> Markup:
    """An element. In an attribute's name, an underscore is a hyphen, and a last one (`class_`) is dropped."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>" if name in ("input", "img") else f"<{name}{written}>{join(*children)}</{name}>")


def table(rows: Iterable[tuple[str, str]]) -> Markup:
    """Names and their values."""
    return tag("table", [tag("tr", tag("th", name, scope="row"), tag("td", value)) for name, value in rows])


def figures_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> Markup:
    """Rows of figures under headings. Each row starts with its name."""
    head = tag("tr", [tag("th", heading, scope="col") for heading in headings])
    body = [tag("tr", tag("th", name, scope="row"), [tag("td", cell) for cell in cells]) for name, *cells in rows]
    return tag("table", tag("thead", head), tag("tbody", body), class_="figures-table")


def with_flags(text: str) -> Markup:
    """So that no line ends within an option."""
    parts = re.split(r"((?<![\w-])--[a-z][a-z-]*(?: (?:activity|home|thorough|[\w=,]*[A-Z]{4})\b)?)", text)
    return join(tag("code", part) if at % 2 else part for at, part in enumerate(parts))


def reworded(markup: Markup, reword: Callable[[str], str]) -> Markup:
    """With each run of text between tags passed through `reword`, and no line ending within a distance."""
    parts = re.split(r"(<[^>]*>)", markup)
    return Markup(
        "".join(part if at % 2 else _whole_distances(reword(unescape(part))) for at, part in enumerate(parts))
    )


def _whole_distances(text: str) -> str:
    return re.sub(r"\d[\d.,]* k?m\b", r'<span class="distance">\g<0></span>', escape(text))
