"""The strata that an audit's controls call for, and whether they leave anything to permute."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpufair.outcomes.controls.covariates import gather_covariates
from gpufair.outcomes.controls.fitting import FEWEST_TO_FIT, fit_out_of_fold
from gpufair.outcomes.controls.place_columns import warn_of_place_columns
from gpufair.outcomes.controls.splitting import matched_strata
from gpufair.outcomes.households import household_kinds
from gpufair.outcomes.records import Covariates, Outcomes
from gpufair.outcomes.riders import with_riders
from gpufair.outcomes.strata import WORRYING_SHARE, given_strata, people_in_uniform_strata
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog
from gpufair.runtime.options import FACTORS
from gpufair.trajectories.records import Stops


def with_controls(outcomes: Outcomes, stops: Stops, given: Sequence[str], log: RunLog, threads: int = 1) -> Outcomes:
    """The outcomes with the strata of --given and of calibration."""
    if "home" in given and stops.known_homes_m is not None and np.isnan(stops.known_homes_m).all():
        raise InputError("Nobody who is audited has a known home. Fill those columns, or drop them from --columns.")
    if "home" in given and stops.counts.max() <= 1 and stops.known_homes_m is None:
        raise InputError(
            "--given home asks for a bias beyond people's homes, but nobody has more than one place in this data. "
            "Leave it out, give movement data with several stops for each person, or name their homes with "
            "--columns home_lon=NAME,home_lat=NAME."
        )
    # Like trips are easier to find in all of a rider's history than in a period of it.
    outcomes = with_riders(outcomes, stops, by_period=not given and outcomes.prediction is None, log=log)
    if given or outcomes.prediction is not None:
        covariates = gather_covariates(outcomes, stops, given, log)
        with log.stage("strata"):
            warn_of_place_columns({name: outcomes.columns[name] for name in given if name not in FACTORS}, stops, log)
            if needs_matching(outcomes, stops, given):
                outcomes = match(outcomes, covariates, threads)
            else:
                outcomes = replace(outcomes, strata=given_strata(stops, given, outcomes.strata, outcomes.households))
        outcomes = replace(outcomes, given=tuple(given), covariates=covariates)
        _review_strata(outcomes, stops, log)
    _check_permutable(outcomes, log)
    return outcomes


def needs_matching(outcomes: Outcomes, stops: Stops, given: Sequence[str]) -> bool:
    """The amount of data and an estimated home need no fit: their strata follow from the stops alone."""
    known_homes = "home" in given and stops.known_homes_m is not None
    return known_homes or outcomes.prediction is not None or not set(given) <= set(FACTORS)


def match(outcomes: Outcomes, covariates: Covariates, threads: int) -> Outcomes:
    """With their strata divided among people who are alike in the covariates."""
    terms, households = outcomes.terms, outcomes.household_numbers
    features, blocks = covariates, households
    if outcomes.riders and outcomes.riders.comparison.within_riders:
        # A fit that knew a rider's other trips would lean against the observed order of their results, and no other.
        features = replace(covariates, strata=outcomes.truths)
        blocks = outcomes.riders.of_trip if outcomes.riders.comparison.riders >= FEWEST_TO_FIT else households
    fitted = fit_out_of_fold(features, terms, blocks, threads)
    standard = (fitted - terms.mean(axis=0)) / (terms.std(axis=0).max() or 1.0)
    return replace(outcomes, strata=matched_strata(covariates, standard, households), fitted=fitted)


def _review_strata(outcomes: Outcomes, stops: Stops, log: RunLog) -> None:
    strata, covariates = outcomes.strata, outcomes.covariates
    assert strata is not None and covariates is not None
    alike = ["the number of stops" if name == "activity" else f'"{name}"' for name in covariates.columns]
    if covariates.homes_m is not None:
        alike.append("the place that they visit most" if stops.home_basis == "visits" else "where they live")
    log.notice(f"People are compared only with those who are alike in {', '.join(alike)}: {strata.max() + 1:,} strata.")
    if np.ptp(outcomes.values) and people_in_uniform_strata(strata, outcomes.values) == len(strata):
        log.warn(
            "Everyone has the same result as the people whom they are compared with. So the controls account for the "
            "results entirely, and nothing is left to test."
        )


def _check_permutable(outcomes: Outcomes, log: RunLog) -> None:
    if outcomes.households is not None:
        kinds = household_kinds(outcomes.households, outcomes.strata)
        fixed = np.count_nonzero((np.bincount(kinds) == 1)[kinds[outcomes.households]])
        cause = "no other household has the same size" + " and the same strata" * (outcomes.strata is not None)
        cure = "Check the household column" + ", or use fewer strata and --given options" * outcomes.stratified
    elif outcomes.matched and outcomes.strata is not None:
        fixed = np.count_nonzero(np.bincount(outcomes.strata) == 1)
        cause, cure = "nobody else is in their stratum", "Use wider strata, or fewer --given options"
        if outcomes.riders and outcomes.riders.comparison.within_riders:
            column = outcomes.riders.comparison.column
            cause, cure = (
                "their rider has no other trip to compare",
                f"To compare whole riders, give --columns household={column}",
            )
    else:
        return
    people = len(outcomes.values)
    if 2 * fixed > people:
        raise InputError(
            f"The results of {fixed:,} of the {people:,} people could not be shuffled, as {cause}. "
            f'"No evidence" would then say nothing about most people. {cure}.'
        )
    if fixed > WORRYING_SHARE * people:
        log.warn(
            f"The results of {fixed:,} of the {people:,} people cannot be shuffled, as {cause}, so a bias among them "
            f"cannot be found. {cure}."
        )
