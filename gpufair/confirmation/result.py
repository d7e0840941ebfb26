"""The object that a confirmation returns, and its two files."""

import copy
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufair.confirmation import words
from gpufair.report.page.frame import framed
from gpufair.report.page.markup import Markup, join, tag
from gpufair.report.words.verdict import shown_messages
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.files.atomic import committed_path, replacing_files
from gpufair.runtime.files.output_folders import earlier_record, make_folder, spare_others_files

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
RECORD, PAGE = FILES = ("confirmation.json", "confirmation.html")


class Confirmation:
    """A result's hotspots, measured on other predictions. Get one from `gpufair.confirm`."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._record = {"format_version": FORMAT_VERSION, **record}

    @property
    def summary(self) -> dict[str, Any]:
        """What confirmation.json holds."""
        return copy.deepcopy(self._record)

    @property
    def hotspots(self) -> "pd.DataFrame":
        """By number. Figures are NaN where too few people are behind them."""
        import pandas as pd

        table = pd.DataFrame(self._record["hotspots"], dtype=float).astype({"number": int, "people": int})
        return table.set_index("number").rename_axis("hotspot")

    def describe(self) -> str:
        """The outcome in plain words."""
        return words.describe(self._record)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write confirmation.json and confirmation.html, replacing an earlier pair and touching nothing else."""
        check_folder(Path(folder))
        try:
            with replacing_files(folder) as draft:
                (draft / RECORD).write_text(json.dumps(self._record, indent=2, allow_nan=False) + "\n", "utf-8")
                (draft / PAGE).write_bytes(_page(self._record))
        except OSError as error:
            raise GpufairError(f"The confirmation could not be saved in {folder}: {error.strerror}.") from error

    def __repr__(self) -> str:
        return self.describe()


def check_folder(folder: Path) -> None:
    make_folder(folder)
    earlier = earlier_record(committed_path(folder, RECORD), ("format_version", "repeats_audit"))
    spare_others_files(folder, FILES, FILES if earlier else ())


def _page(record: dict[str, Any]) -> bytes:
    def paragraphs(texts: list[str], style: str | None = None) -> list[Markup]:
        return [tag("p", words.in_unit(record, text), class_=style) for text in texts]

    headline = words.in_unit(record, words.headline(record))
    opening = tag(
        "div",
        tag("p", "Hotspots of an earlier audit, applied unchanged", class_="kicker"),
        tag("h1", headline),
        paragraphs(words.independence(record), "lead"),
        paragraphs(shown_messages(record["warnings"]), "warning"),
    )
    sections = [
        (f"Hotspot {row['number']}", [" ".join(words.hotspot_sentences(record, row, earlier))])
        for row, earlier in words.rows(record)
    ]
    left_out = [f"Left out: {cause.replace('_', ' ')}: {number:,}." for cause, number in record["dropped"].items()]
    sections.append(("How this was measured", [words.method(record), words.ONLY_THESE, *left_out]))
    main = tag("main", [tag("section", tag("h2", name), paragraphs(texts)) for name, texts in sections])
    return framed(headline, join(tag("header", opening, class_="opening"), main))
