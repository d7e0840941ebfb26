"""The statistic for each model."""

from gpufair.outcomes.records import Outcomes
from gpufair.runtime.errors import InputError
from gpufair.scan.statistics.base import SIGNS, Statistic
from gpufair.scan.statistics.classes import ClassStatistic
from gpufair.scan.statistics.matched import MatchedStatistic
from gpufair.scan.statistics.normal import NormalStatistic


def make_statistic(outcomes: Outcomes, direction: str) -> Statistic:
    if outcomes.model == "multinomial" and direction != "both":
        raise InputError(
            f"--direction {direction} has no meaning for several classes. "
            "Leave it out, or name one class with --positive."
        )
    sign = SIGNS[direction]
    plain = NormalStatistic(outcomes, sign) if outcomes.model == "normal" else ClassStatistic(outcomes, sign)
    return plain if outcomes.fitted is None else MatchedStatistic(outcomes, plain)
