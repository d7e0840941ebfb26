"""Time stop detection against fastmob on the same fixes in memory, and compare the stops that the two find.

    pip install fastmob
    python bench/stop_detection.py FIXES.parquet

The file needs the columns id, time, lon and lat. Each library gets a whole frame and gives a table of stops.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from gpufair.runtime.log import RunLog
from gpufair.runtime.options import ReadingOptions, StopOptions, Threads
from gpufair.trajectories.loading import stop_table
from gpufair.trajectories.stays import EARTH_RADIUS_M


def race(detectors: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, float]]:
    """Each one's best wall and CPU seconds. They take turns, so that a busy moment costs both alike."""
    seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in detectors}
    for _ in range(repeats):
        for name, detect in detectors.items():
            wall, cpu = time.perf_counter(), time.process_time()
            detect()
            seconds[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    return {name: tuple(np.min(runs, axis=0)) for name, runs in seconds.items()}


def compare(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    theirs = theirs.rename(columns={"time": "start", "leaving_datetime": "end"})
    for stops in (ours, theirs):
        for moment in ("start", "end"):  # fastmob gives milliseconds with no zone
            stops[moment] = pd.to_datetime(stops[moment], utc=True).dt.as_unit("ms")
    both = ours.merge(theirs, on=["id", "start", "end"], suffixes=("", "_theirs"))
    east = (both["lon"] - both["lon_theirs"]) * np.cos(np.radians(both["lat"]))
    apart_m = np.radians(np.hypot(east, both["lat"] - both["lat_theirs"])) * EARTH_RADIUS_M
    return (
        f"gpufair finds {len(ours):,} stops and fastmob {len(theirs):,}; {len(both):,} have the same person, start "
        f"and end.\nOf those, {(apart_m > 1e-6).sum():,} differ in position, by at most {apart_m.max():.3g} m."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("fixes", type=Path)
    parser.add_argument("--threads", type=int, default=Threads().threads)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    os.environ["RAYON_NUM_THREADS"] = str(arguments.threads)
    from fastmob.preprocessing import stay_locations

    reading, options = ReadingOptions(threads=arguments.threads), StopOptions()
    theirs = partial(
        stay_locations,
        minutes_for_a_stop=options.stop_minutes,
        spatial_radius_km=options.stop_radius / 1000,
        uid_col="id",
        datetime_col="time",
        lng_col="lon",
        lat_col="lat",
    )

    def ours(frame: Any) -> Any:
        return stop_table(frame, reading, options, RunLog())

    columns = ["id", "time", "lon", "lat"]
    frame = pd.read_parquet(arguments.fixes, columns=columns)
    print(f"{len(frame):,} fixes, {arguments.threads} threads, best of {arguments.repeats} after a warm-up")
    print(compare(ours(frame).to_pandas(), theirs(frame)))
    for library, fixes in (("pandas", frame), ("Polars", pl.from_pandas(frame))):
        seconds = race({"gpufair": partial(ours, fixes), "fastmob": partial(theirs, fixes)}, arguments.repeats)
        timings = ", ".join(f"{name} {wall:.3f} s ({cpu:.3f} s of CPU)" for name, (wall, cpu) in seconds.items())
        print(f"{library} frame: {timings}; ratio {seconds['fastmob'][0] / seconds['gpufair'][0]:.2f}")


if __name__ == "__main__":
    main()
