"""The statistic of matched strata, one person at a time."""

from statistics import fmean

from tests.oracles.audit import permuted_classes, permuted_households, permuted_values


def channel_ratio(terms, fitted, strata, group, direction):
    def stratum_mean(values, person):
        return fmean(value for value, stratum in zip(values, strata, strict=True) if stratum == strata[person])

    everyone = range(len(terms))
    deviations = [terms[person] - stratum_mean(terms, person) for person in everyone]
    variances = [stratum_mean([deviation**2 for deviation in deviations], person) for person in everyone]
    varying = [person for person in everyone if variances[person] > 1e-20]
    if not varying or len(group) == len(terms):
        return 0.0
    excess = sum(deviations[person] for person in group)
    predicted = sum(fitted[person] - stratum_mean(fitted, person) for person in group if person in varying)
    above, below = excess - max(predicted, 0), min(predicted, 0) - excess
    beyond = max({"higher": above, "lower": below, "both": max(above, below)}[direction], 0)
    variance = sum(variances[person] for person in group) + 6 * fmean(variances[person] for person in varying)
    return beyond**2 / (2 * variance)


def ratio(values, fitted, model, strata, group, direction):
    """`fitted` has a row for each person, with a chance for each class if there are more than two."""
    if model != "multinomial":
        return channel_ratio(values, [row[0] for row in fitted], strata, group, direction)
    return max(
        channel_ratio([value == label for value in values], [row[label] for row in fitted], strata, group, direction)
        for label in set(values)
    )


def scan(groups, values, fitted, model, strata, households, direction, permutations, seed):
    """The ratio of each group, and the null maxima."""

    def ratios(labels):
        return [ratio(labels, fitted, model, strata, group, direction) for group in groups]

    def permuted(number):
        if households:
            return permuted_households(values, households, strata, seed, number)
        return (permuted_values if model == "normal" else permuted_classes)(values, strata, seed, number)

    return ratios(values), [max(ratios(permuted(number)), default=0.0) for number in range(permutations)]
