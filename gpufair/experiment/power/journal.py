"""Finished trials on disk, so that an interrupted evaluation goes on where it stopped, also under a later gpufair.

Lines are only ever added. What today's code cannot use stays in the file, and is left out of the results.
"""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from gpufair.experiment.options import Configuration, PopulationOptions, PredictorOptions
from gpufair.experiment.power.scoring import POOLED, REFINED, Trial
from gpufair.runtime.errors import InputError
from gpufair.runtime.files.atomic import replacing_file
from gpufair.runtime.options import AuditOptions
from gpufair.runtime.version import running_source

JOURNAL = "trials.jsonl"
FORMAT_VERSION = 1
# Raise these when a change gives the same options other data sets or other significant patterns. It ends old studies.
TRIAL_REVISIONS = {"paper": 1, "thorough": 2}  # by search
# Raise this when a change gives the same patterns other hotspots. Old studies go on, and are refined again.
REFINEMENT_REVISION = 4
WRITER = ("gpufair_version", "gpufair_source")  # on record, but no reason to refuse
KEPT = "Its trials are kept as they are."


class Journal:
    """A line of JSON that says what is being evaluated, and then a line for each trial."""

    def __init__(self, folder: Path | None, identity: dict[str, Any]) -> None:
        """`identity` holds everything besides the configuration that a trial depends on. No folder, no file."""
        self._path = folder / JOURNAL if folder else None
        self._trials: dict[tuple[Configuration, int], Trial] = {}  # with the scopes as they are stored
        self._from_other_code = False
        if self._path is None:
            return
        stamps = {"trial_revision": _trial_revision(identity), "gpufair_source": running_source()}
        header = json.dumps({"format_version": FORMAT_VERSION, **identity, **stamps})
        if self._path.exists():
            self._resume(self._path, json.loads(header))
        else:
            with replacing_file(self._path) as draft:
                draft.write_text(header + "\n", encoding="ascii")

    def get(self, configuration: Configuration, number: int) -> Trial | None:
        """With a refined tally only if it is one that today's refinement gives."""
        if (stored := self._trials.get((configuration, number))) is None:
            return None
        tallies = _unrefined(stored)
        if _refined_scope() in stored.tallies:
            tallies[REFINED] = stored.tallies[_refined_scope()]
        return replace(stored, tallies=tallies)

    def refined_otherwise(self, configuration: Configuration, number: int) -> bool:
        stored = self._trials.get((configuration, number))
        return stored is not None and _refined_scope() not in stored.tallies and _unrefined(stored) != stored.tallies

    def trial_to_repeat(self) -> tuple[Configuration, int] | None:
        """If other code began the journal, the trial that flagged most people: a change is likeliest to show there."""
        if not self._from_other_code:
            return None
        return max(self._trials, key=lambda key: self._trials[key].tallies[POOLED], default=None)

    def add(self, configuration: Configuration, trial: Trial) -> None:
        """A trial that is here already must have come out the same."""
        tallies = {_refined_scope() if scope == REFINED else scope: tally for scope, tally in trial.tallies.items()}
        trial = replace(trial, tallies=tallies)
        if stored := self._trials.get((configuration, trial.number)):
            if (stored.affected, _unrefined(stored)) != (trial.affected, _unrefined(trial)):
                raise InputError(
                    f"{self._path} cannot be continued: data set {trial.number} was audited again and came out "
                    f"otherwise, so gpufair or a library that it uses has changed. {KEPT} Go on with the installation "
                    "that began it, or give another folder with -o."
                )
            if tallies.keys() <= stored.tallies.keys():
                return
        self._keep(configuration, trial)
        if self._path:
            with self._path.open("a", encoding="ascii") as file:
                file.write(json.dumps({"configuration": asdict(configuration), **asdict(trial)}) + "\n")

    def _keep(self, configuration: Configuration, trial: Trial) -> None:
        stored = self._trials.get((configuration, trial.number), trial)
        self._trials[configuration, trial.number] = replace(trial, tallies=stored.tallies | trial.tallies)

    def _resume(self, path: Path, header: dict[str, Any]) -> None:
        *lines, torn = path.read_bytes().split(b"\n")
        try:
            earlier = json.loads(lines[0])
            if not (obstacle := _obstacle(earlier, header)):
                for line in lines[1:]:
                    self._read_trial(json.loads(line))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{path} is damaged, or is not gpufair's. Move it to start again, or give another folder with -o."
            ) from error
        if obstacle:
            raise InputError(f"{path} {obstacle}, or give another folder with -o.")
        self._from_other_code = earlier.get("gpufair_source") != header["gpufair_source"]
        if torn:  # the line that was being written when the run was killed
            os.truncate(path, path.stat().st_size - len(torn))

    def _read_trial(self, record: dict[str, Any]) -> None:
        tallies = {scope: (int(flagged), int(hits)) for scope, (flagged, hits) in record["tallies"].items()}
        if POOLED not in tallies:
            raise KeyError(POOLED)
        if record["configuration"].keys() <= Configuration.declarations().keys():  # else a later gpufair's kind of bias
            trial = Trial(int(record["number"]), int(record["affected"]), tallies)
            self._keep(Configuration(**record["configuration"]), trial)


def _refined_scope() -> str:
    """Each revision has its own name, so that no version takes another's tally. No zoning's scale has a slash."""
    return REFINED if REFINEMENT_REVISION == 1 else f"{REFINED}/{REFINEMENT_REVISION}"


def _unrefined(trial: Trial) -> dict[str, tuple[int, int]]:
    return {scope: tally for scope, tally in trial.tallies.items() if scope.partition("/")[0] != REFINED}


def _trial_revision(record: dict[str, Any]) -> int | None:
    return TRIAL_REVISIONS.get(record.get("search", "paper"))


def _obstacle(earlier: dict[str, Any], header: dict[str, Any]) -> str | None:
    """Why a journal with the earlier header cannot be continued, and the cure."""
    if (stored_format := earlier["format_version"]) > FORMAT_VERSION:
        return f"has format {stored_format}, and this gpufair reads format {FORMAT_VERSION}. {KEPT} Upgrade gpufair"
    if earlier.get("trial_revision", 1) != _trial_revision(earlier):
        return (
            f"was begun by gpufair {earlier.get('gpufair_version')}, which makes or audits data sets in another way, "
            f"so new trials would not be like its own. {KEPT} Go on with that version"
        )
    defaults = AuditOptions().keywords() | vars(PredictorOptions()) | vars(PopulationOptions())

    def value(record: dict[str, Any], key: str) -> Any:
        # A key that is missing is an option that did not yet exist, and its default is what was done then.
        found = record[key] if key in record else json.loads(json.dumps(defaults.get(key), default=dict))
        return None if found is False or found == [] else found

    keys = [key for key in header | earlier if key not in (*WRITER, "format_version", "trial_revision")]
    if changed := [key.replace("_", " ") for key in keys if value(header, key) != value(earlier, key)]:
        return (
            f"holds an evaluation that differs in: {', '.join(changed)}. {KEPT} "
            "Repeat the earlier command to go on with it"
        )
    return None
