"""A scan needs nothing of its groups but `GroupFamily`."""

from dataclasses import dataclass

import numpy as np
import pytest

from gpufair.compute.backend import Membership
from tests.oracles import audit as oracle
from tests.scan.cases import BACKENDS, findings_of, listed, outcomes_of, random_values

PEOPLE, ALPHA = 60, 0.4


@dataclass(frozen=True)
class Listed:
    """Given groups. The pattern of each is its first person."""

    groups: list[tuple[int, ...]]

    people, stored, lists_every_pattern = PEOPLE, None, True

    def mine(self, smallest, below, share):
        for group in self.groups[share[0] :: share[1]]:
            if len(group) >= smallest():
                yield Membership(np.array([0, len(group)]), np.array(group, np.int32))

    def joined_with(self, following):
        return None

    def bonus(self, groups):
        return None

    def shared_cells(self, groups):
        return groups.members[groups.starts, None].astype(np.int64)


@pytest.mark.parametrize("model", ["bernoulli", "multinomial", "normal"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_kind_of_group_that_the_package_does_not_know_is_scanned(model, backend):
    rng = np.random.default_rng(0)
    groups = [tuple(range(first, first + rng.integers(2, 20))) for first in range(40)]
    values = np.sort(random_values(rng, PEOPLE, model)).tolist()  # so that runs of people differ from the rest
    scores, maxima = oracle.score_groups([(group, 0.0) for group in groups], values, model)
    significant = {group for group, score in zip(groups, scores, strict=True) if oracle.p_value(score, maxima) <= ALPHA}

    found = findings_of([Listed(groups)], outcomes_of(values, model), backend, permutations=19, alpha=ALPHA, threads=2)

    assert found.null_maxima == pytest.approx(maxima, rel=1e-10)
    assert significant
    assert {(cells, people) for _, cells, people in listed(found.significant)} == {
        (one[:1], one) for one in significant
    }
