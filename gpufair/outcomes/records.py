"""What is tested, as later stages take it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpufair.outcomes.classes import Column
from gpufair.runtime.array_records import array_record

# Under equalized odds a class is 2 * truth + decision, and no stratum holds both truths.
CONFUSION_CLASSES = ("true negative", "false positive", "false negative", "true positive")
FALSE_POSITIVE, TRUE_POSITIVE = 1, 3


@array_record
class Truth:
    """Each person's prediction beside their truth, on one scale. Both are NaN where the truth is not known."""

    predicted: NDArray[np.float64]
    actual: NDArray[np.float64]
    decided: bool  # predictions are 1 for positive and otherwise 0, not scores
    labelled: bool  # and so are truths


@array_record
class Covariates:
    """What the strata were made to hold alike."""

    columns: dict[str, Column]  # by name; "activity" is the number of stops
    homes_m: NDArray[np.float64] | None
    strata: NDArray[np.int32] | None  # the user's and the metric's, which the matching divides


@dataclass(frozen=True)
class RiderComparison:
    """Which trips swapped results."""

    column: str
    riders: int
    single_trips: int  # which are their rider's only one, or have no rider
    within_riders: bool = False
    singles_pooled: bool = False  # the single trips swap with each other, and otherwise with none
    by_period: bool = False  # some rider's trips are many, and swap only with those near in time


@array_record
class Riders:
    of_trip: NDArray[np.int32]  # numbers from 0; a trip with no rider has one of its own
    comparison: RiderComparison

    def count(self, trips: NDArray[np.integer] | NDArray[np.bool_]) -> int:
        return len(np.unique(self.of_trip[trips]))


@array_record
class Outcomes:
    """What is tested: one value for each person, in id order."""

    ids: pa.Array
    model: str  # bernoulli, multinomial or normal
    values: NDArray[np.int32] | NDArray[np.float64]  # class numbers (bernoulli: 1 is positive), or real numbers
    classes: tuple[str, ...]  # names by class number; empty for the normal model
    strata: NDArray[np.int32] | None  # stratum numbers from 0
    measure: str  # what a group's mean is, in words that follow "the": 'rate of prediction "1"', "mean score"
    column_names: dict[str, str] = field(default_factory=dict)  # role -> the column that the values come from
    households: NDArray[np.int32] | None = None  # numbers from 0, in the order of their first members
    given: tuple[str, ...] = ()  # what the strata also hold alike: activity, home, columns
    equalized_odds: bool = False
    scan_order: NDArray[np.int64] | None = None  # the people as the tested groups number them, if not in id order
    columns: dict[str, Column] = field(default_factory=dict)  # those that --given and --profile name
    truth: Truth | None = None
    rows: NDArray[np.int64] | None = None  # each person's in the predictions
    prediction: Column | None = None  # under calibration, where the values are the truths
    tests_column: bool = False  # the values are one column itself: the predictions, or under calibration the truths
    covariates: Covariates | None = None  # with controls
    # With matched strata: the terms as the covariates predict them, out of fold. (people, classes), or (people, 1).
    fitted: NDArray[np.float64] | None = None
    riders: Riders | None = None  # where the people are trips with a rider or driver id

    def of_people(self, people: NDArray[np.integer] | NDArray[np.bool_]) -> "Outcomes":
        """All that a statistic needs, for some of the people, taken one by one and without their ids."""
        strata = (
            None if self.strata is None else np.unique(self.strata[people], return_inverse=True)[1].astype(np.int32)
        )
        fitted = None if self.fitted is None else self.fitted[people]
        kept = Outcomes(None, self.model, self.values[people], self.classes, strata, self.measure, fitted=fitted)
        return replace(kept, given=self.given, equalized_odds=self.equalized_odds)

    @property
    def household_numbers(self) -> NDArray[np.int32]:
        """Without households, everyone is one."""
        return np.arange(len(self.values), dtype=np.int32) if self.households is None else self.households

    @property
    def terms(self) -> NDArray[np.float64]:
        """(people, channels): an indicator for each of several classes, or else the values."""
        several = self.model == "multinomial"
        return (self.values[:, None] == np.arange(len(self.classes)) if several else self.values[:, None]).astype(
            np.float64
        )

    @property
    def truths(self) -> NDArray[np.int32] | None:
        """The strata that the metric itself needs."""
        return (self.values // 2).astype(np.int32) if self.equalized_odds else None

    @property
    def matched(self) -> bool:
        """Whether the strata were made by the audit, and so hold only a few people each."""
        return bool(self.given) or self.fitted is not None

    @property
    def stratified(self) -> bool:
        """Whether there are strata beyond those of the metric."""
        return self.strata is not None and bool(self.matched or not self.equalized_odds or self.strata.max() > 1)
