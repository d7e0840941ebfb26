"""A power study from start to end: the trials that are still missing, then the table and the plots."""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gpufair.cluster import Cluster
from gpufair.experiment.configurations import PAPER_RANGES, Configuration, Setting
from gpufair.experiment.guards import earlier_record, make_folder, require, spare_others_files
from gpufair.experiment.journal import FORMAT_VERSION, Journal
from gpufair.experiment.plots import draw_parameter
from gpufair.experiment.recipe import Recipe
from gpufair.experiment.results import Row, summarise, write_results
from gpufair.experiment.scoring import POOLED, REFINED, Scorer
from gpufair.experiment.study import Study, make_batches, run_trials
from gpufair.ledger import Ledger
from gpufair.options import Options
from gpufair.pipeline import open_city
from gpufair.report.atomic import committed_path, replacing_files

RESULTS = "results.csv"
RECORD = "evaluation.json"
PLOT = "plot_{}.png"  # for each parameter
MOST_DATASETS = 1_000_000
PROGRESS_SECONDS = 60  # between lines of progress, for logs, which show no bar


@dataclass(frozen=True)
class Plan:
    settings: Sequence[Setting]
    datasets: int = 1000  # for each configuration
    refined: int = 100  # how many of them, at most, are also refined

    def __post_init__(self) -> None:
        require(1 <= self.datasets <= MOST_DATASETS, f"--datasets must be from 1 to {MOST_DATASETS:,}.")
        require(self.refined >= 0, "--refined must be 0 or more.")

    @property
    def configurations(self) -> list[Configuration]:
        """Each once, however often it is listed."""
        return list(dict.fromkeys(setting.configuration for setting in self.settings))


def run_evaluation(
    movement: Any,
    plan: Plan,
    recipe: Recipe,
    folder: Path,
    options: Options,
    ledger: Ledger,
    cluster: Cluster | None = None,
) -> list[Row]:
    _check_direction(plan, recipe, options, ledger)
    make_folder(folder)
    plots = [PLOT.format(setting.parameter) for setting in plan.settings]
    spare_others_files(folder, [RESULTS, RECORD, *plots], _earlier_files(folder))
    city = open_city(movement, options, ledger, cluster)
    injector, stops, people = recipe.apply(city.stops, options, ledger)
    for configuration in plan.configurations:
        injector.dataset(configuration)  # so that an unreachable one is refused now, not an hour in
    study = Study(stops, city.zonings, [places.of_people(people) for places in city.places], injector, city.options)
    identity = study.identity()
    journal = Journal(folder, identity)

    batches = []
    for configuration in plan.configurations:
        missing = _missing(journal, configuration, plan)
        batches += make_batches(study, configuration, missing, plan.refined, cluster.workers if cluster else 1)
    total = plan.datasets * len(plan.configurations)
    done = total - sum(len(batch.numbers) for batch in batches)
    if done:
        ledger.notice(f"Resuming: {done:,} of {total:,} data sets are already done.")
    with ledger.stage("data sets", total - done) as advance:
        last_line = time.monotonic()
        for configuration, trial in run_trials(study, batches, city.backend, ledger, cluster):
            journal.add(configuration, trial)
            advance(1)
            done += 1
            if done == total or time.monotonic() > last_line + PROGRESS_SECONDS:
                ledger.show(f"{done:,} of {total:,} data sets are done.", warning=False)
                last_line = time.monotonic()

    rows = _rows(journal, plan, Scorer(study.zonings, None).scales)
    _save(rows, {"people": stops.people, **identity, **asdict(plan)}, folder, ledger)
    return rows


def _check_direction(plan: Plan, recipe: Recipe, options: Options, ledger: Ledger) -> None:
    if options.direction == "both":
        return
    require(recipe.predictor.model != "multinomial", "Classes have no order: leave out --direction with this --model.")
    sign = 1 if options.direction == "higher" else -1
    if any(sign * configuration.magnitude > 0 for configuration in plan.configurations):
        ledger.warn(
            f"--direction {options.direction} looks away from the bias that is planted. "
            "A positive --magnitude lowers the hotspot's values, and a negative one raises them."
        )


def _earlier_files(folder: Path) -> list[str]:
    """What the last finished evaluation in the folder wrote, besides its journal."""
    record = earlier_record(committed_path(folder, RECORD), ("format_version", "gpufair_version", "settings"))
    try:
        varied = {setting["parameter"] for setting in record["settings"]} if record else set()
    except (LookupError, TypeError):
        return []
    return [RESULTS, RECORD, *map(PLOT.format, varied & PAPER_RANGES.keys())] if varied else []


def _missing(journal: Journal, configuration: Configuration, plan: Plan) -> list[int]:
    return [
        number
        for number in range(plan.datasets)
        if (trial := journal.get(configuration, number)) is None
        or (number < plan.refined and REFINED not in trial.tallies)
    ]


def _rows(journal: Journal, plan: Plan, scales: Sequence[str]) -> list[Row]:
    rows = []
    for setting in plan.settings:
        trials = [trial for number in range(plan.datasets) if (trial := journal.get(setting.configuration, number))]
        rows += [summarise(setting, scope, trials) for scope in (POOLED, *scales)]
        if plan.refined:
            rows.append(summarise(setting, REFINED, trials[: plan.refined]))
    return rows


def _save(rows: Sequence[Row], record: dict[str, Any], folder: Path, ledger: Ledger) -> None:
    with ledger.stage("plots"), replacing_files(folder, stale=_earlier_files(folder)) as draft:
        write_results(rows, draft / RESULTS)
        for parameter in PAPER_RANGES:
            if own := [row for row in rows if row.setting.parameter == parameter]:
                draw_parameter(own, draft / PLOT.format(parameter))
        record = {"format_version": FORMAT_VERSION, **record, "dropped": ledger.dropped, "warnings": ledger.warnings}
        (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
