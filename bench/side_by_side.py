"""Time this checkout beside an earlier one, as whole processes, and check that they give the same results.

    git worktree add ../earlier 874fec5
    python bench/side_by_side.py ../earlier CITY [--only PART ...]

CITY is a folder with stops.parquet (id, lon, lat, start, end) and predictions.parquet (id and two classes). If it has
none, the default city is simulated there. The other predictions are made up here.
"""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from processes import Checkout, Run, audit, city_files, gpufair, show_stages, table_head, table_row

USUAL_PARTS = ("thorough", "audits", "index", "start", "demo", "points")
OTHER_PARTS = ("memory", "studies")
TITLES = {
    "two": "two classes",
    "gaussian": "Gaussian scores",
    "five": "five classes",
    "broad": "a broad bias, with hotspots and report",
    "ten": "ten classes",
    "lognormal": "log-normal scores",
}
SHORT_RUNS = 3  # for each repeat
VERDICT = "--verdict-only"
SMALL_PEOPLE, STUDY_PEOPLE, STUDY_DATASETS, POINTS = 2000, 5000, 48, 10_000


def write_predictions(stops: pa.Table, two_classes: pa.Table, folder: Path) -> None:
    """A file for each of TITLES. The broad bias runs from west to east, by the place of each person's longest stop."""
    seconds = pc.subtract(stops["end"], stops["start"]).to_numpy()
    longest_first = np.argsort(-seconds, kind="stable")
    ids, first = np.unique(stops["id"].to_numpy()[longest_first], return_index=True)
    home, rng = stops["lon"].to_numpy()[longest_first[first]], np.random.default_rng(0)
    letters = np.array(list("abcdefghij"))
    columns = {
        "gaussian": rng.normal(size=len(ids)),
        "five": rng.choice(letters[:5], len(ids)),
        "broad": (rng.random(len(ids)) < 0.3 + 0.4 * (home - home.min()) / np.ptp(home)).astype(np.int8),
        "ten": rng.choice(letters, len(ids)),
        "lognormal": rng.lognormal(size=len(ids)),
    }
    pq.write_table(two_classes, folder / "two.parquet")
    for name, values in columns.items():
        pq.write_table(pa.table({"id": ids, "prediction": values}), folder / f"{name}.parquet")


class Turn(NamedTuple):
    """One audit to time."""

    checkout: Checkout
    case: str  # a key of TITLES
    flags: tuple[str, ...] = ()
    movement: Path | None = None  # by default, the city's stops


class Comparison:
    def __init__(self, earlier: Path, city: Path, scratch: Path, repeats: int) -> None:
        self._earlier = Checkout(earlier)
        self._now = Checkout(Path(__file__).resolve().parents[1])
        self._both, self._scratch, self._repeats = (self._earlier, self._now), scratch, repeats
        self._stops, predictions = city_files(city)
        stops = pq.read_table(self._stops)
        write_predictions(stops, pq.read_table(predictions), scratch)
        self._small, self._town = scratch / "small.parquet", scratch / "town.parquet"
        for path, people in ((self._small, SMALL_PEOPLE), (self._town, STUDY_PEOPLE)):
            pq.write_table(stops.filter(pc.is_in(stops["id"], pc.unique(stops["id"])[:people])), path)
        self._indexes: dict[Checkout, tuple[Path, float]] = {}

    def _audit(self, turn: Turn) -> Run:
        checkout, case, flags, movement = turn
        return audit(
            movement or self._stops, self._scratch / f"{case}.parquet", "--backend", "cpu", *flags, checkout=checkout
        )

    def _fastest(self, turns: list[Turn]) -> dict[Turn, Run]:
        """The turns run in rounds, so that a busy spell of the machine spoils none. The first round may compile."""
        fastest: dict[Turn, Run] = {}
        for turn in turns * self._repeats:
            run = self._audit(turn)
            fastest[turn] = min(run, fastest.get(turn, run), key=lambda one: one.seconds)
        return fastest

    def _index(self, checkout: Checkout) -> tuple[Path, float]:
        """With the seconds that it took to prepare."""
        if checkout not in self._indexes:
            path = self._scratch / f"city{len(self._indexes)}.index"
            command = ("prepare", self._stops, "-o", path, "--backend", "cpu")
            self._indexes[checkout] = path, min(gpufair(*command, checkout=checkout)[0] for _ in range(self._repeats))
        return self._indexes[checkout]

    def _compare(self, search: str, audits: dict[str, list[Turn]]) -> dict[str, Run]:
        """Each audit has a turn of each checkout. Gives this one's runs."""
        fastest = self._fastest([turn for turns in audits.values() for turn in turns])
        table_head(f"`--search {search}`", "s", "peak GB", "earlier, s", "earlier, GB", "times as fast", "by CPU time")
        for title, turns in audits.items():
            earlier, now = (fastest[turn] for turn in turns)
            _require_same(earlier, now, title)
            figures = (f"{now.seconds:.1f}", f"{now.peak_gb:.2f}", f"{earlier.seconds:.1f}", f"{earlier.peak_gb:.2f}")
            gains = (earlier.seconds / now.seconds, earlier.cpu_seconds / now.cpu_seconds)
            table_row(title, *figures, *(f"{gain:.2f}" for gain in gains))
        return {title: fastest[turns[1]] for title, turns in audits.items()}

    def _turns(self, case: str, *flags: str, indexed: bool = False) -> list[Turn]:
        return [Turn(one, case, flags, self._index(one)[0] if indexed else None) for one in self._both]

    def thorough(self) -> None:
        search = ("--search", "thorough")
        audits = {
            TITLES["two"]: self._turns("two", *search, VERDICT),
            "the same with hotspots and report": self._turns("two", *search),
            TITLES["gaussian"]: self._turns("gaussian", *search, VERDICT),
            "two classes, from an index": self._turns("two", *search, VERDICT, indexed=True),
        }
        show_stages(self._compare("thorough", audits))

    def start(self) -> None:
        predictions = pq.read_table(self._scratch / "two.parquet")
        sampled = pc.is_in(predictions["id"], pc.unique(pq.read_table(self._small)["id"]))
        pq.write_table(predictions.filter(sampled), path := self._scratch / "small-two.parquet")
        small = (self._small, path, "--resolutions", 400, "--shifts", 1)
        commands = {
            "`gpufair --help`": ("--help",),
            f"{SMALL_PEOPLE:,} people in one grid": ("audit", *small, "--verdict-only", "-o", self._scratch / "start"),
        }
        _head("start-up, median s")
        for title, command in commands.items():
            seconds: dict[Checkout, list[float]] = {checkout: [] for checkout in self._both}
            for turn in range(2 * SHORT_RUNS * self._repeats + 1):
                for checkout in self._both[:: (-1) ** turn]:  # neither always finds the files that the other just read
                    seconds[checkout].append(gpufair(*command, checkout=checkout)[0])
            _row(title, *(statistics.median(own[1:]) for own in seconds.values()))

    def demo(self) -> None:
        _head("seconds")
        seconds = []
        for checkout in self._both:
            with tempfile.TemporaryDirectory() as folder:
                cold = Checkout(checkout.folder, Path(folder, "kernels"))
                seconds.append(gpufair("demo", "-o", Path(folder, "result"), checkout=cold)[0])
        _row("a first `gpufair demo`, with its compilation", *seconds)

    def audits(self) -> None:
        audits = {title: self._turns(case, *[VERDICT] * (case != "broad")) for case, title in TITLES.items()}
        show_stages(self._compare("paper", audits))

    def index(self) -> None:
        self._compare("paper", {"two classes, from an index": self._turns("two", VERDICT, indexed=True)})
        paths, seconds = zip(*map(self._index, self._both), strict=True)
        _head("a prepared index")
        _row("size, GB", *(path.stat().st_size / 1e9 for path in paths))
        _row("`gpufair prepare`, s", *seconds)

    def points(self) -> None:
        rng, path = np.random.default_rng(0), self._scratch / "points.parquet"
        offsets, predictions = rng.random((2, POINTS)), rng.integers(2, size=POINTS)
        _head(f"{POINTS:,} points, s")
        for title, degrees in (("in one town", 0.07), ("over 7 degrees", 7), ("over 70 degrees", 70)):
            lon, lat = np.array([[-90], [-20]]) + degrees * offsets
            pq.write_table(pa.table({"lon": lon, "lat": lat, "prediction": predictions}), path)
            runs = []
            for checkout in self._both:
                flags = (path, "--backend", "cpu", "--verdict-only")
                audit(*flags, checkout=checkout)  # so that the timed run does not compile
                runs.append(audit(*flags, checkout=checkout))
            _require_same(*runs, title)
            _row(title, *(run.seconds for run in runs))

    def memory(self) -> None:
        runs = list(self._fastest(self._turns("broad")).values())
        _require_same(*runs, "the broad bias")
        _head(f"a broad bias, with {runs[1].summary['significant_patterns']:,} significant patterns")
        _row("seconds", *(run.seconds for run in runs))
        _row("peak GB", *(run.peak_gb for run in runs))
        _row("people.parquet, MB", *(run.people_bytes / 1e6 for run in runs))

    def studies(self) -> None:
        ids, strata = pc.unique(pq.read_table(self._town)["id"]), self._scratch / "strata.parquet"
        pq.write_table(pa.table({"id": ids, "stratum": np.arange(len(ids)) % 5}), strata)
        cases = {"scores": ("--model", "normal"), "classes": ("--model", "multinomial"), "strata": ("--strata", strata)}
        _head(f"`evaluate` on {len(ids):,} people, s for each further fair data set")
        for title, flags in cases.items():
            seconds, results = [], []
            for checkout in self._both:
                with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
                    command = ("evaluate", self._town, *flags, "--magnitude", 0, "--refined", 0, "--backend", "cpu")
                    _, one, many = (
                        gpufair(*command, "--datasets", count, "-o", f"{folder}/{at}", checkout=checkout)[0]
                        for at, count in enumerate((1, 1, 1 + STUDY_DATASETS))
                    )
                    results.append(Path(folder, "2", "results.csv").read_bytes())
                seconds.append((many - one) / STUDY_DATASETS)
            if results[0] != results[1]:
                raise SystemExit(f"The two checkouts give different results for a study of {title}.")
            _row(title, *seconds)


def _require_same(earlier: Run, now: Run, title: str) -> None:
    same = all(earlier.summary[key] == now.summary[key] for key in ("statistic", "null_maxima"))
    if not same or earlier.patterns != now.patterns:
        raise SystemExit(f"The two checkouts give different results for {title}.")


def _head(title: str) -> None:
    table_head(title, "earlier", "now", "ratio")


def _row(title: str, earlier: float, now: float) -> None:
    table_row(title, f"{earlier:.3g}", f"{now:.3g}", f"{earlier / now:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier commit")
    parser.add_argument("city", type=Path)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=(*USUAL_PARTS, *OTHER_PARTS),
        default=USUAL_PARTS,
        metavar="PART",
        help=f"by default {', '.join(USUAL_PARTS)}; also {', '.join(OTHER_PARTS)}",
    )
    parser.add_argument("--repeats", type=int, default=2, help="the fastest counts, and the first may compile")
    arguments = parser.parse_args()
    if not (arguments.earlier / "gpufair" / "__main__.py").is_file():
        parser.error(f"{arguments.earlier} is no checkout of gpufair. Make one with git worktree add.")
    with tempfile.TemporaryDirectory() as scratch:
        comparison = Comparison(arguments.earlier.resolve(), arguments.city.resolve(), Path(scratch), arguments.repeats)
        for part in arguments.only:
            getattr(comparison, part)()


if __name__ == "__main__":
    main()
