"""What `simulate` gives: a city's movements as data frames or as files."""

import os
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpufair.experiment.city.routines import DAY_S
from gpufair.experiment.city.simulation import FIRST_MIDNIGHT_S, FIX_SCHEMA, FIX_STEP_S, STOP_SCHEMA, Simulation
from gpufair.runtime.files.atomic import replacing_file
from gpufair.runtime.files.output_folders import make_folder, spare_others_files
from gpufair.runtime.log import RunLog
from gpufair.runtime.memory import check_memory

if TYPE_CHECKING:
    import pandas as pd


class SimulatedCity:
    """Get one from `gpufair.simulate`. It can be given as movement, and then stands for its stops."""

    def __init__(self, simulation: Simulation, log: RunLog) -> None:
        self._simulation, self._log = simulation, log

    @cached_property
    def stops(self) -> "pd.DataFrame":
        """`id`, `lon`, `lat`, `start` and `end`."""
        return self._stop_table().to_pandas()

    @cached_property
    def fixes(self) -> "pd.DataFrame":
        """`id`, `time`, `lon` and `lat`, every 2 minutes: 23 kB for each person and day."""
        city = self._simulation
        check_memory(
            2 * 32 * city.people * city.days * DAY_S / FIX_STEP_S, "The fixes", "Write them with save(fixes=True)."
        )
        return pa.concat_tables(table for part in city.diaries() for table in city.fix_tables(*part)).to_pandas()

    def save(self, folder: str | os.PathLike[str], *, fixes: bool = False) -> dict[Path, int]:
        """Write stops.parquet, and fixes.parquet if asked. Gives the rows in each file."""
        return _write_city(self._simulation, Path(folder), self._log, fixes)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._stop_table().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        city = self._simulation
        return f"A simulated city of {city.people:,} people over {city.days:,} days, {city.width_m:,.0f} m wide"

    def _stop_table(self) -> pa.Table:
        return pa.concat_tables(self._simulation.stop_table(*part) for part in self._simulation.diaries())


def _write_city(simulation: Simulation, folder: Path, log: RunLog, fixes: bool) -> dict[Path, int]:
    stops_path, fixes_path = folder / "stops.parquet", folder / "fixes.parquet"
    schemas = {stops_path: STOP_SCHEMA, fixes_path: FIX_SCHEMA} if fixes else {stops_path: STOP_SCHEMA}
    ours = [path.name for path in (stops_path, fixes_path) if _is_simulated(path)]
    spare_others_files(folder, [path.name for path in schemas], ours)
    if not fixes and fixes_path.name in ours:
        log.warn(f"{fixes_path} is from an earlier run, and may describe another city. Add --fixes to renew it.")
    make_folder(folder)
    rows = dict.fromkeys(schemas, 0)
    with ExitStack() as stack:
        advance = stack.enter_context(log.stage("simulation", simulation.people))
        writers = {
            path: stack.enter_context(_writer(stack.enter_context(replacing_file(path)), schema))
            for path, schema in schemas.items()
        }

        def write(path: Path, table: pa.Table) -> None:
            writers[path].write_table(table)
            rows[path] += len(table)

        for first_id, diary in simulation.diaries():
            write(stops_path, simulation.stop_table(first_id, diary))
            if fixes:
                for table in simulation.fix_tables(first_id, diary):
                    write(fixes_path, table)
            advance(len(diary.offsets) - 1)
    return rows


def _is_simulated(path: Path) -> bool:
    """Every simulated file has one of two schemas, and begins with person 0 at the first midnight."""
    try:
        with pq.ParquetFile(path) as file:
            if file.schema_arrow not in (STOP_SCHEMA, FIX_SCHEMA):
                return False
            columns = ["id", "start" if file.schema_arrow == STOP_SCHEMA else "time"]
            first_row = next(file.iter_batches(1, row_groups=[0], columns=columns))
    except (OSError, pa.ArrowException, StopIteration):
        return False
    return [column.view(pa.int64())[0].as_py() for column in first_row.columns] == [0, FIRST_MIDNIGHT_S * 1_000_000]


def _writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    if schema is STOP_SCHEMA:  # nothing in them repeats, so they are left plain and quick to read
        return pq.ParquetWriter(path, schema, use_dictionary=["id"], compression="none")
    encodings = {"id": "DELTA_BINARY_PACKED", "time": "DELTA_BINARY_PACKED"}
    encodings |= {"lon": "BYTE_STREAM_SPLIT", "lat": "BYTE_STREAM_SPLIT"}
    return pq.ParquetWriter(path, schema, use_dictionary=False, column_encoding=encodings, write_statistics=["id"])
