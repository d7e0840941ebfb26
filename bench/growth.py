"""How time and memory grow with the city, at the same density.

    python bench/growth.py FOLDER [--people 10000 100000 1000000] [--search thorough] [--plot growth.png]
    python bench/growth.py FOLDER --fixes --people 10000 100000

Each city is FOLDER/PEOPLE, and is simulated if it is not there. --fixes audits 7,200 GPS fixes a person instead of
their stops: that takes much disk.
"""

import argparse
from pathlib import Path

import pyarrow.parquet as pq
from matplotlib.figure import Figure
from processes import Run, audit, city_files, table_head, table_row


def plot(runs: dict[int, Run], path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    series = {
        "seconds, whole process": [run.seconds for run in runs.values()],
        "peak memory, GB": [run.peak_gb for run in runs.values()],
    }
    for axes, (title, values) in zip(figure.subplots(1, 2), series.items(), strict=True):
        axes.loglog(list(runs), values, "o-", label="measured")
        axes.loglog(
            list(runs), [values[-1] * people / max(runs) for people in runs], ":", color="grey", label="in proportion"
        )
        axes.set(xlabel="people", ylabel=title)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--people", type=int, nargs="+", default=[10_000, 30_000, 100_000, 300_000, 1_000_000])
    parser.add_argument("--fixes", action="store_true")
    parser.add_argument("--search", default="paper")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--repeats", type=int, default=1, help="rounds over the cities, of which the median counts")
    arguments = parser.parse_args()
    sizes = sorted(arguments.people)
    cities = [city_files(arguments.folder / str(people), people, fixes=arguments.fixes) for people in sizes]
    flags = ("--verdict-only", "--backend", "cpu", "--search", arguments.search)
    audit(*cities[0], *flags)  # to warm the caches
    rounds = [[audit(*city, *flags) for city in cities] for _ in range(arguments.repeats)]
    runs: dict[int, Run] = {}
    table_head("people", "rows", "seconds", "fastest and slowest", "peak GB")
    for people, (movement, _), repeated in zip(sizes, cities, zip(*rounds, strict=True), strict=True):
        ranked = sorted(repeated, key=lambda one: one.seconds)
        run = runs[people] = ranked[len(ranked) // 2]
        rows, spread = pq.read_metadata(movement).num_rows, f"{ranked[0].seconds:.1f}, {ranked[-1].seconds:.1f}"
        table_row(f"{people:,}", f"{rows:,}", f"{run.seconds:.1f}", spread, f"{run.peak_gb:.2f}")
    if arguments.plot:
        plot(runs, arguments.plot)


if __name__ == "__main__":
    main()
