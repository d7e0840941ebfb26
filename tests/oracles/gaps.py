"""Gaps and their bounds, the slow and obvious way."""

import math

import numpy as np


def gap_within_strata(values, inside, strata):
    """The mean of the strata's own differences, with Mantel and Haenszel's weights. NaN if none has both sides."""
    differences, weights = [], []
    for stratum in set(strata):
        members, others = values[inside & (strata == stratum)], values[~inside & (strata == stratum)]
        if len(members) and len(others):
            differences.append(members.mean() - others.mean())
            weights.append(len(members) * len(others) / (len(members) + len(others)))
    return np.average(differences, weights=weights) if weights else math.nan


def binomial_chances(people, rate):
    return np.array([math.comb(people, k) * rate**k * (1 - rate) ** (people - k) for k in range(people + 1)])


def holm(p_values):
    ordered = sorted(p_values)
    return [min(1, max((len(ordered) - at) * one for at, one in enumerate(ordered) if one <= p)) for p in p_values]
