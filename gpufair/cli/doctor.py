"""`gpufair doctor`. Its tables are Markdown, so that they can be pasted."""

import platform
import re
from typing import TYPE_CHECKING, Any

from gpufair.runtime.console import say
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ReadingOptions, StopOptions
from gpufair.runtime.threads import available_cores

if TYPE_CHECKING:
    from gpufair.compute.backend import Backend
    from gpufair.trajectories.records import Stops

LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "pandas", "shapely", "pyproj", "dask", "cupy", "cudf", "cuspatial")
PEOPLE, TIMED_PEOPLE = 2000, 100_000


def doctor() -> None:
    """Show what is installed and usable, and compare the back ends on a small city. With a GPU, time it too."""
    from gpufair.gpu.backend import open_gpu
    from gpufair.pipeline.backends import choose_backend
    from gpufair.pipeline.comparison import ways_to_run

    _show_versions()
    log, gpu = RunLog(), None
    backends = {name: choose_backend(BackendOptions(backend=name), log) for name in ("numpy", "cpu")}
    try:
        gpu = open_gpu(BackendOptions(), backends["cpu"], log)
        for what, detail in gpu.device.details().items():
            _row(what, detail)
        backends |= {f"gpu: {way.describe()}": way for way in ways_to_run(gpu)}
    except GpufairError as error:
        log.notice(f"No GPU is usable, so audits run on the CPU: {error}")
    say("\n".join(["", *log.notices]))

    say(f"\nScanning {PEOPLE:,} simulated people with each back end (a first run compiles, which takes a while)\n")
    agree = _compare(_city(people=PEOPLE, days=3, side_m=3000.0), backends)
    if gpu and agree:
        say(f"\nTiming default audits of {TIMED_PEOPLE:,} simulated people, in seconds. A scan has its permutations.\n")
        agree = _time(_city(people=TIMED_PEOPLE), backends["cpu"], gpu)
    if not agree:
        raise GpufairError("Not every back end gave the same answers. Choose one that did with --backend.")


def _city(**options: Any) -> "Stops":
    import pyarrow as pa

    from gpufair.experiment.city.simulation import Simulation
    from gpufair.trajectories.loading import load_stops

    city = Simulation(**options)
    table = pa.concat_tables(city.stop_table(*part) for part in city.diaries())
    return load_stops(table, ReadingOptions(), StopOptions(), RunLog())


def _compare(stops: "Stops", backends: "dict[str, Backend]") -> bool:
    from gpufair.gpu.device import one_line
    from gpufair.pipeline.comparison import EVERY_KIND, answers, differences

    (first, reference), *others = backends.items()
    expected, _ = answers(stops, reference, EVERY_KIND)
    _head("back end", "answers")
    _row(first, "the reference")
    agree = True
    for name, backend in others:
        try:
            wrong = differences(expected, answers(stops, backend, EVERY_KIND)[0])
            fault = f"DIFFERS in {', '.join(wrong)}" if wrong else None
        except Exception as error:  # whatever went wrong, the other back ends are still worth trying
            fault = f"FAILED with {one_line(error)}"
        _row(name, fault or "identical")
        agree &= fault is None
    return agree


def _time(stops: "Stops", cpu: "Backend", gpu: "Backend") -> bool:
    from gpufair.pipeline.comparison import DEFAULT_AUDITS, answers, differences

    (ours, gpu_seconds), (theirs, cpu_seconds) = (answers(stops, one, DEFAULT_AUDITS) for one in (gpu, cpu))
    wrong = differences(theirs, ours)
    _head("stage", "CPU", "GPU", "times as fast", "answers")
    for what, seconds in gpu_seconds.items():
        figures = (f"{cpu_seconds[what]:.2f}", f"{seconds:.2f}", f"{cpu_seconds[what] / seconds:.1f}")
        _row(what if what == "top cells" else f"scan of {what}", *figures, "DIFFER" if what in wrong else "identical")
    return not wrong


def _show_versions() -> None:
    """From the packages' records, as importing a broken GPU library can fail in any way."""
    from importlib.metadata import distributions

    # Wheels for CUDA carry its version in their names: cupy-cuda12x, cudf-cu12.
    versions = {re.sub(r"-cu(da)?\d+x?$", "", str(package.name).lower()): package for package in distributions()}
    _head("part", "version")
    _row("system", f"{platform.system()} {platform.machine()}, {available_cores()} cores")
    _row("Python", platform.python_version())
    for library in ("gpufair", *LIBRARIES):
        _row(library, versions[library].version if library in versions else "not installed")


def _head(*titles: str) -> None:
    _row(*titles)
    _row(*["---"] * len(titles))


def _row(*cells: str) -> None:
    say(f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |")
