"""Whether a finding on signed errors is only that they are wider in some places, which the permutations do not keep."""

import numpy as np

from gpufair.outcomes.records import Outcomes
from gpufair.patterns.packing import unpack
from gpufair.runtime.log import RunLog
from gpufair.scan.records import Findings
from gpufair.scan.statistics.base import sum_rows

PATTERNS_TRIED = 200


def check_spread(outcomes: Outcomes, findings: Findings, log: RunLog) -> None:
    """For --metric residuals. Matched people's statistic has each group's own variance already."""
    if findings.unfair and outcomes.fitted is None and not _stands_with_own_variance(outcomes, findings):
        log.warn(
            "The errors of the groups that were found are wider than everyone's, and allowing for that, none of the "
            "strongest would be significant. So this may show a model that is less sure in some places, and not one "
            "that predicts too much or too little there. Audit again with --metric calibration, which allows for it."
        )


def _stands_with_own_variance(outcomes: Outcomes, findings: Findings) -> bool:
    patterns, truth = findings.significant, outcomes.truth
    rows = np.arange(min(len(patterns), PATTERNS_TRIED))
    groups, variances = unpack(patterns.groups.take(rows)), np.square(outcomes.terms - outcomes.terms.mean())
    if truth is not None and truth.labelled and not truth.decided:  # a chance says how wide its own error is
        variances = (truth.predicted * (1 - truth.predicted))[:, None]
    own, everyones = sum_rows(groups, variances)[:, 0] / groups.sizes, variances.mean()
    lost = patterns.ratios[rows] * (1 - everyones / np.maximum(own, everyones))
    return bool((patterns.scores[rows] - lost > findings.critical_value).any())
