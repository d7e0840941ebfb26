"""A power study from start to end: the trials that are still missing, then the table and the plots."""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from gpufair.experiment.bias.configurations import PAPER_RANGES, Setting, vary
from gpufair.experiment.bias.injection import Predictor
from gpufair.experiment.bias.population import make_injector, reading_for
from gpufair.experiment.options import Configuration, PopulationOptions, StudyOptions
from gpufair.experiment.power.journal import FORMAT_VERSION, Journal
from gpufair.experiment.power.plots import draw_parameter
from gpufair.experiment.power.results import Row, summarise, write_results
from gpufair.experiment.power.scoring import POOLED, REFINED, Scorer
from gpufair.experiment.power.study import Batch, Study, make_batches, run_trials
from gpufair.pipeline.stages import open_city
from gpufair.runtime.cluster import Cluster
from gpufair.runtime.errors import require
from gpufair.runtime.files.atomic import committed_path, replacing_files
from gpufair.runtime.files.output_folders import earlier_record, make_folder, spare_others_files
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import AuditOptions
from gpufair.scan.search import searched_groups

RESULTS = "results.csv"
RECORD = "evaluation.json"
PLOT = "plot_{}.png"  # for each parameter
PROGRESS_SECONDS = 60  # between lines of progress, for logs, which show no bar


@dataclass(frozen=True)
class Plan:
    settings: Sequence[Setting]
    datasets: int  # for each configuration
    refined: int  # how many of them, at most, are also refined

    @classmethod
    def of(cls, options: StudyOptions) -> "Plan":
        kind = {"residents": options.residents, "during": options.during, "passing": options.passing}
        settings = vary(PAPER_RANGES if options.paper else options.values, **kind)
        return cls(settings, options.datasets, options.refined)

    @property
    def configurations(self) -> list[Configuration]:
        """Each once, however often it is listed."""
        return list(dict.fromkeys(setting.configuration for setting in self.settings))


def run_evaluation(
    movement: Any,
    plan: Plan,
    predictor: Predictor,
    population: PopulationOptions,
    folder: Path | None,
    options: AuditOptions,
    log: RunLog,
    cluster: Cluster | None = None,
) -> list[Row]:
    _check_direction(plan, predictor, options.scan.direction, log)
    if folder:
        make_folder(folder)
        plots = [PLOT.format(setting.parameter) for setting in plan.settings]
        spare_others_files(folder, [RESULTS, RECORD, *plots], _earlier_files(folder))
    with reading_for(plan.configurations[0], options) as wider:
        city = open_city(movement, wider, log, cluster)
    injector, stops, people = make_injector(city.stops, predictor, population, options, log)
    for configuration in plan.configurations:
        injector.dataset(configuration)  # so that an unreachable one is refused now, not an hour in
    places = [one.of_people(people) for one in city.places]
    regions, searched = searched_groups(stops, city.zonings, places, options.scan, log, prepared=city.visits)
    study = Study(stops, regions, searched, injector, options.scan, options.backend)
    identity = study.identity()
    journal = Journal(folder, identity)

    batches = []
    for configuration in plan.configurations:
        missing = _missing(journal, configuration, plan)
        batches += make_batches(study, configuration, missing, plan.refined, cluster.workers if cluster else 1)
    total = plan.datasets * len(plan.configurations)
    done = total - sum(len(batch.numbers) for batch in batches)
    if done:
        log.notice(f"Resuming: {done:,} of {total:,} data sets are already done.")
    _note_other_refinements(journal, plan, log)
    repeated = journal.trial_to_repeat() if batches else None
    check = [Batch(repeated[0], [repeated[1]], refined=0)] if repeated else []
    with log.stage("data sets", total - done) as advance:
        last_line = time.monotonic()
        trials = run_trials(study, check + batches, city.backend, log, cluster)
        if check:  # before anything is added
            journal.add(*next(trials))
        for configuration, trial in trials:
            journal.add(configuration, trial)
            advance(1)
            done += 1
            if done == total or time.monotonic() > last_line + PROGRESS_SECONDS:
                log.show(f"{done:,} of {total:,} data sets are done.", warning=False)
                last_line = time.monotonic()

    rows = _rows(journal, plan, Scorer(study.zonings, None).scales)
    if folder:
        _save(rows, {"people": stops.people, **identity, **asdict(plan)}, folder, log)
    return rows


def _check_direction(plan: Plan, predictor: Predictor, direction: str, log: RunLog) -> None:
    if direction == "both":
        return
    require(predictor.model != "multinomial", "Classes have no order: leave out --direction with this --model.")
    sign = 1 if direction == "higher" else -1
    if any(sign * configuration.magnitude > 0 for configuration in plan.configurations):
        log.warn(
            f"--direction {direction} looks away from the bias that is planted. "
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


def _note_other_refinements(journal: Journal, plan: Plan, log: RunLog) -> None:
    numbers = range(min(plan.refined, plan.datasets))
    if count := sum(journal.refined_otherwise(one, number) for one in plan.configurations for number in numbers):
        log.notice(
            f"{count:,} data sets were refined by a gpufair that finds hotspots in another way, and are refined again. "
            "The journal keeps both tallies."
        )


def _rows(journal: Journal, plan: Plan, scales: Sequence[str]) -> list[Row]:
    rows = []
    for setting in plan.settings:
        trials = [trial for number in range(plan.datasets) if (trial := journal.get(setting.configuration, number))]
        rows += [summarise(setting, scope, trials) for scope in (POOLED, *scales)]
        if plan.refined:
            rows.append(summarise(setting, REFINED, trials[: plan.refined]))
    return rows


def _save(rows: Sequence[Row], record: dict[str, Any], folder: Path, log: RunLog) -> None:
    with log.stage("plots"), replacing_files(folder, stale=_earlier_files(folder)) as draft:
        write_results(rows, draft / RESULTS)
        for parameter in PAPER_RANGES:
            if own := [row for row in rows if row.setting.parameter == parameter]:
                draw_parameter(own, draft / PLOT.format(parameter))
        record = {"format_version": FORMAT_VERSION, **record, "dropped": log.dropped, "warnings": log.warnings}
        (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
