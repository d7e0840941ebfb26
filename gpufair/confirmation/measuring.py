"""Each stored hotspot's figures in the new results, and how far those results are new."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.checks.control import KEPT_SHARE, kept_share, may_leak
from gpufair.confirmation.changes import Uncertain, change_from_audited, change_unsearched, search_reach, tested_gap
from gpufair.confirmation.stored import StoredAudit
from gpufair.hotspots.estimates import Comparison, GapEstimate, group_contrast
from gpufair.outcomes.classes import meaning
from gpufair.outcomes.records import Outcomes
from gpufair.report.words.figures import FEWEST_SHOWN, Group, net_gap
from gpufair.runtime.errors import InputError
from gpufair.runtime.log import RunLog

LEVEL = 0.95  # of all the intervals of a column together
GAP_FIGURES = ("inside", "outside", "gap", "gap_low", "gap_high", "p_value")
VERSUS_FIGURES = ("versus_gap", "change", "change_low", "change_high", "change_p_value")
WIDEST_SPREADS = 1.25  # the ratio of two models' standard deviations


def measure(
    audit: StoredAudit,
    members: list[NDArray[np.int64]],
    outcomes: Outcomes,
    versus: Outcomes | None,
    log: RunLog,
    threads: int = 1,
) -> dict[str, Any]:
    """The keys of confirmation.json that hold figures. `versus` is of the same people."""
    hotspots = audit.summary["hotspots"]
    models = {"prediction": outcomes} | ({} if versus is None else {"versus": versus})
    _check_comparable(audit, outcomes, versus, log)
    repeated = next((role for role, one in models.items() if _is_audited(audit, members[0], one)), None)
    audited = np.ones(len(outcomes.values), bool) if repeated else audit.were_audited(outcomes.ids)
    # Pairing is sharpest in the same strata. Under calibration they are a model's own predictions, and must stay so.
    if audit.summary["parameters"]["metric"] != "calibration":
        strata = models[repeated or "prediction"].strata
        models = {role: replace(one, strata=strata) for role, one in models.items()}

    records, gaps, changes = [], {}, {}
    for at, (hotspot, inside) in enumerate(zip(hotspots, members, strict=True)):
        record = {"number": hotspot["number"], "people": len(inside)}
        records.append(record | dict.fromkeys(GAP_FIGURES + VERSUS_FIGURES * (versus is not None)))
        comparisons = {role: Comparison.of(one, _shown_class(hotspot, one)) for role, one in models.items()}
        figures = _rates(hotspot, inside, outcomes)
        estimates = {role: gap for role, one in comparisons.items() if (gap := tested_gap(one, inside))}
        if not figures or len(estimates) < len(models):
            continue
        gaps[at] = _allowing_for_leaks(estimates["prediction"], models["prediction"], inside, threads)
        if gaps[at].below or gaps[at].above:
            log.warn(
                f"Much of the gap of hotspot {hotspot['number']} may come from what the matched people still differ "
                "in. Its interval and p-value allow for that."
            )
        records[at] |= figures
        if versus is not None:
            reach = search_reach(audit.summary["critical_value"], hotspot)
            reach *= 1.0 if audited is None else math.sqrt(audited[inside].mean())
            changes[at] = _change(comparisons, repeated, inside, hotspot, reach)
            records[at]["versus_gap"] = estimates["versus"].gap
    record_tests(records, gaps, GAP_FIGURES[2:])
    record_tests(records, changes, VERSUS_FIGURES[1:])
    for record, hotspot in zip(records, hotspots, strict=True):
        record["audit_gap"] = net_gap(hotspot)
    return {
        "people": len(outcomes.values),
        "people_in_audit": None if audited is None else int(audited.sum()),
        "repeats_audit": repeated,
        "hotspots": records,
    }


def _allowing_for_leaks(gap: GapEstimate, outcomes: Outcomes, members: NDArray[np.int64], threads: int) -> Uncertain:
    """By the audit's own check, which costs a fit, and so is spared where there is no evidence to lose."""
    if not may_leak(outcomes) or Uncertain(gap).p_value > 1 - LEVEL:
        return Uncertain(gap)
    belongs = np.bincount(members, minlength=len(outcomes.values))[:, None].astype(np.float64)
    kept = kept_share(outcomes, belongs, threads)
    leak = gap.gap * (1 - kept) if kept < KEPT_SHARE else 0.0
    return Uncertain(gap, max(leak, 0.0), max(-leak, 0.0))


def _rates(hotspot: Group, members: NDArray[np.int64], outcomes: Outcomes) -> dict[str, float] | None:
    """None if a side has too few people to be shown."""
    if len(members) < FEWEST_SHOWN:
        return None
    rates = group_contrast(outcomes, members, _shown_class(hotspot, outcomes))
    if min(rates.counted_inside[0], rates.counted_outside[0]) < FEWEST_SHOWN:
        return None
    return {"inside": float(rates.inside[0]), "outside": float(rates.outside[0])}


def _shown_class(hotspot: Group, outcomes: Outcomes) -> int | None:
    return outcomes.classes.index(hotspot["class"]) if "class" in hotspot else None


def _is_audited(audit: StoredAudit, members: NDArray[np.int64], outcomes: Outcomes) -> bool:
    """Whether these are the audit's own results, under any name and any ids: they give its first hotspot's figures."""
    first = audit.summary["hotspots"][0]
    if (len(outcomes.values), len(members)) != (audit.summary["people"], first["people"]):
        return False
    rates = group_contrast(outcomes, members, _shown_class(first, outcomes))
    # Under calibration only what is expected tells two models apart. Older results worked that out in other ways.
    names = ["inside", "outside"] + ["expected"] * (
        rates.expected is not None and {"expected", "net_gap"} <= set(first)
    )
    return all(math.isclose(getattr(rates, name)[0], first[name], rel_tol=1e-12) for name in names)


def _change(
    comparisons: dict[str, Comparison], repeated: str | None, members: NDArray[np.int64], hotspot: Group, reach: float
) -> Uncertain:
    """The prediction's gap less the other's."""
    prediction, versus = comparisons["prediction"], comparisons["versus"]
    if repeated == "versus":
        return change_from_audited(versus, prediction, members, hotspot, reach)
    if repeated == "prediction":
        return -change_from_audited(prediction, versus, members, hotspot, reach)
    return change_unsearched(versus, prediction, members, reach)


def record_tests(records: list[dict[str, Any]], estimates: dict[int, Uncertain], names: tuple[str, ...]) -> None:
    """Bonferroni's intervals and Holm's p-values, which hold however the hotspots overlap."""
    p_value = 0.0
    for rank, (at, one) in enumerate(sorted(estimates.items(), key=lambda pair: pair[1].p_value)):
        p_value = max(p_value, min(1.0, (len(estimates) - rank) * one.p_value))
        interval = one.interval(1 - (1 - LEVEL) / len(estimates))
        records[at] |= zip(names, (one.estimate.gap, *interval, p_value), strict=True)


def _measure_alike(first: Outcomes, second: Outcomes) -> bool:
    if first.model == second.model == "bernoulli":  # "yes", "true" and "1" are one label
        return meaning(first.classes[-1]) == meaning(second.classes[-1])
    return (first.model, first.measure) == (second.model, second.measure)


def _check_comparable(audit: StoredAudit, outcomes: Outcomes, versus: Outcomes | None, log: RunLog) -> None:
    summary, earlier = audit.summary, audit.summary["parameters"]["measure"]
    classes = {hotspot["class"] for hotspot in summary["hotspots"] if "class" in hotspot}
    for one in [outcomes] if versus is None else [outcomes, versus]:
        name = one.column_names["prediction"]
        if (one.model == "multinomial") != bool(classes) or not classes <= set(one.classes):
            had = "".join(f', with the class "{label}"' for label in sorted(classes))
            raise InputError(
                f'The audit compared the {earlier}{had}, and the column "{name}" gives the {one.measure}. Give '
                "predictions of the same kind, with their classes spelt alike, or make decisions with --positive."
            )
    if outcomes.measure != earlier:
        log.warn(f"The audit compared the {earlier}, and this is the {outcomes.measure}. Check that they agree.")
    if versus is None:
        return
    first, second = (one.column_names["prediction"] for one in (outcomes, versus))
    if not _measure_alike(outcomes, versus):
        raise InputError(
            f'--versus needs two columns of one kind, but "{first}" gives the {outcomes.measure} and "{second}" the '
            f"{versus.measure}. Spell their labels alike, or turn scores into decisions with --threshold."
        )
    narrower, wider = sorted(float(one.values.std()) for one in (outcomes, versus))
    if not classes and wider > WIDEST_SPREADS * narrower:
        log.warn(
            f'Over everyone, the results of "{first}" and "{second}" have standard deviations of '
            f"{outcomes.values.std():.3g} and {versus.values.std():.3g}. A gap can change for that reason alone."
        )
