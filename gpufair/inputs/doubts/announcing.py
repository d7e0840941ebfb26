"""Saying which columns of a movement input are read, and which of the others may matter."""

import re
from collections import Counter

from gpufair.inputs.columns import FILE_NAME, FOLDER, FOLDER_ADVICE, TRIP_ADVICE, described, heading, headings
from gpufair.inputs.dataset import Dataset
from gpufair.inputs.doubts.other_times import check_other_times
from gpufair.inputs.doubts.people import check_for_counts, names_people
from gpufair.inputs.trips import unused_end
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions

_WEST_OR_SOUTH = re.compile(r"(?i)[(\[](?:°|deg\w*)?[ _]?(?:w|west|s|south)[)\]]")


def announce(dataset: Dataset, options: ReadingOptions, log: RunLog) -> None:
    name, table, roles = dataset.name, dataset.tables[0], dataset.roles[0]
    shown = {
        role if "end" in roles else {"start": "time", "start_date": "date"}.get(role, role): at
        for role, at in roles.items()
        if role != "accuracy" or options.max_accuracy is not None
    }
    log.notice(f"Columns of {name}: {described(table, shown)}.")
    if options.unit == "trip":
        log.notice(f"Each row of {name} is a trip, with a result of its own.")
    elif "count" in roles:
        log.notice(f"Each row of {name} stands for its count of people, who are numbered in the order of the file.")
    elif "id" not in roles:
        log.notice(f"{name} has no id column, so each row is a person, known by its row number.")
    elif roles["id"] >= len(table.columns):
        log.notice(f"The ids in {name} come from the names of its files or folders.")
        if "id" not in options.columns and headings(table)[roles["id"]] == FILE_NAME:
            _doubt_file_names(dataset, log)
    for at in [at for role, at in roles.items() if role in ("lon", "lat")]:
        if _WEST_OR_SOUTH.search(headings(table)[at]):
            log.warn(
                f"Column {heading(table, at)} of {name} seems to count degrees west or south. Its numbers "
                "were taken as written: give them a minus sign if they have none."
            )
    if not roles.keys() & {"start", "count"} and options.unit != "trip":
        check_for_counts(table, roles, name, options, log)
    if dataset.has_trips:
        if "start" not in roles and options.unit != "trip":
            log.notice(f"The rows of {name} are trips with no times, so both ends of each count as visits.")
    elif options.kind in ("auto", "stops") and (other_end := unused_end(table, options, roles)):
        log.warn(
            f"{name} seems to hold trips, but one end of each is not used "
            f"({' and '.join(heading(table, at) for at in other_end)}), so each trip counts as a stay at the other. "
            "Give --kind trips to read both ends."
        )
    elif options.kind == "points" and unused_end(table, options, roles):
        log.warn(f"{name} seems to hold trips, but each row counts as a person at one of its ends. {TRIP_ADVICE}")
    elif "start" in roles and "end" not in roles:
        check_other_times(table, roles, name, options, log)


def _doubt_file_names(dataset: Dataset, log: RunLog) -> None:
    table = dataset.tables[0]
    folders = Counter(other.path_values.get(FOLDER) for other in dataset.tables)
    if unused := [at for at, name in enumerate(table.columns) if names_people(name)]:
        log.warn(
            f"Each file of {dataset.name} counts as one person. If its column {heading(table, unused[0])} names "
            f"people, give --columns id={table.columns[unused[0]]}; if not, confirm with --columns id={FILE_NAME}."
        )
    elif None not in folders and 1 < len(folders) < len(dataset.tables):
        log.warn(
            f"Each of the {len(dataset.tables):,} files of {dataset.name} counts as one person, though they lie in "
            f"{len(folders):,} subfolders. {FOLDER_ADVICE}"
        )
