"""`gpufair doctor`."""

import platform
import re

from gpufair.runtime.console import say
from gpufair.runtime.errors import GpufairError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import BackendOptions, ReadingOptions, StopOptions

LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "pandas", "shapely", "pyproj", "dask", "cupy", "cudf", "cuspatial")
PEOPLE = 2000


def doctor() -> None:
    """Show what is installed and usable, run each back end on a small city, and compare them."""
    from gpufair.compute.backend import Backend
    from gpufair.experiment.city.simulation import Simulation
    from gpufair.gpu.backend import open_gpu
    from gpufair.gpu.device import one_line
    from gpufair.pipeline.backends import choose_backend
    from gpufair.pipeline.comparison import answers, differences, ways_to_run
    from gpufair.trajectories.loading import load_stops

    _show_versions()
    log = RunLog()
    backends: dict[str, Backend] = {
        name: choose_backend(BackendOptions(backend=name), log) for name in ("numpy", "cpu")
    }
    try:
        backends |= {
            f"gpu ({way})": backend for way, backend in ways_to_run(open_gpu(BackendOptions(), backends["cpu"], log))
        }
    except GpufairError as error:
        log.notice(f"No GPU is usable, so audits run on the CPU: {error}")
    say("\n".join(["", *log.notices]))

    say(f"\nScanning {PEOPLE:,} simulated people with each back end (a first run compiles, which takes a while)")
    city = Simulation(people=PEOPLE, days=3, side_m=3000.0)
    stops = load_stops(city.stop_table(*next(iter(city.diaries()))), ReadingOptions(), StopOptions(), RunLog())
    reference = answers(stops, backends.pop("numpy"))
    say("  numpy: ran, and is the reference")
    faults = 0
    for name, backend in backends.items():
        try:
            wrong = differences(reference, answers(stops, backend))
            fault = f"DIFFERS in {', '.join(wrong)}" if wrong else None
        except Exception as error:  # whatever went wrong, the other back ends are still worth trying
            fault = f"FAILED with {one_line(error)}"
        say(f"  {name}: {fault or 'identical'}")
        faults += fault is not None
    if faults:
        raise GpufairError("Not every back end gave the same answers. Choose one that did with --backend.")


def _show_versions() -> None:
    """From the packages' records, as importing a broken GPU library can fail in any way."""
    from importlib.metadata import distributions

    # Wheels for CUDA carry its version in their names: cupy-cuda12x, cudf-cu12.
    versions = {re.sub(r"-cu(da)?\d+x?$", "", str(package.name).lower()): package for package in distributions()}
    say(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    for library in ("gpufair", *LIBRARIES):
        say(f"  {library:<10} {versions[library].version if library in versions else 'not installed'}")
