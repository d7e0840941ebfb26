"""What a scan needs of the groups that it tests."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpufair.compute.backend import Membership
from gpufair.patterns.stored import StoredGroups

Bonus = NDArray[np.float64] | None  # what is added to a group's ratio, by band of sizes
Share = tuple[int, int]  # (i, n) for the i-th of n parts of a search
WHOLE: Share = (0, 1)


class GroupFamily(Protocol):
    """The groups of one zoning under one rule for who is in a cell: `Places` or `VisitedPlaces`."""

    @property
    def people(self) -> int: ...

    @property
    def stored(self) -> StoredGroups | None:
        """Those of its groups that were mined earlier."""

    @property
    def lists_every_pattern(self) -> bool:
        """If not, the findings list only the strongest pattern that begins with each cell."""

    @property
    def pairs_two_sets(self) -> bool:
        """Whether each pattern has one region of each of two sets, such as an origin and a destination."""

    @property
    def source(self) -> object:
        """What it is mined from. Families with the very same source go to a worker together."""

    def mine(self, smallest: Callable[[], int], below: int | None, share: Share) -> Iterator[Membership]:
        """Each group of at least `smallest()` people and fewer than `below`, once. A block lasts until the next."""

    def mine_to_keep(self, smallest: int) -> Iterator[Membership]:
        """The groups in blocks for `StoredGroups`."""

    def mine_with(self, miner: "Miner") -> None:
        """Hand it to the one of a back end's own miners that suits it."""

    def joined_with(self, following: "GroupFamily") -> "GroupFamily | None":
        """If their groups are nested, one family that mines them together, as `NestedGroups`."""

    def bonus(self, groups: Membership) -> Bonus:
        """For a block of its groups."""

    def shared_cells(self, groups: Membership) -> NDArray[np.int64]:
        """The pattern of each group in a block: keys of cells, padded with NO_CELL."""

    def with_stored(self, stored: StoredGroups) -> "GroupFamily": ...

    def for_worker(self) -> "GroupFamily":
        """As small as it can be, and without stored groups: mining them again beats sending them."""


def join_nested(families: Sequence[GroupFamily]) -> dict[int, GroupFamily]:
    """The families, joined where they can be, each under the position of the first that it stands for."""
    joined: dict[int, GroupFamily] = {}
    first = 0
    for position, family in enumerate(families):
        both = joined[first].joined_with(family) if joined else None
        if both is None:
            first = position
        joined[first] = both or family
    return joined


class Miner(Protocol):
    """The two ways to mine, for a back end that has them too."""

    def mine_top_cells(self, places: Any) -> None:
        """The closed sets of `Places`."""

    def mine_visits(self, places: Any) -> None:
        """The combinations of `VisitedPlaces`."""
