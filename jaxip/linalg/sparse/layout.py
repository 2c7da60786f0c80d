"""Where a factorisation keeps its pivots and the entries of `L D`, and what each subtracts.

They share one vector, in order of level. Within a level the pivots come first, and of each kind
those with the most updates, so that a sweep's steps are full.
"""

from typing import NamedTuple

import numpy as np

from jaxip.linalg.sparse.ordering import Elimination
from jaxip.linalg.sparse.places import locate_either_way


class Terms(NamedTuple):
    """Products that places subtract. The places lie in order of level."""

    targets: np.ndarray
    levels: np.ndarray
    """Per place."""
    left: np.ndarray
    right: np.ndarray


class Layout(NamedTuple):
    places: np.ndarray
    """Of the elimination's `entries`."""
    owners: np.ndarray
    """Per place, the node in whose column it lies."""
    updates: Terms

    @classmethod
    def of(cls, elimination: Elimination) -> "Layout":
        rows, columns, levels, _ = elimination
        below = np.arange(len(rows))
        starts = np.maximum.accumulate(np.where(np.diff(columns, prepend=-1) != 0, below, 0))
        # Each entry meets itself and the entries before it in its column.
        partners = below - starts + 1
        one = np.repeat(below, partners)
        other = np.arange(len(one)) - np.repeat(np.cumsum(partners) - partners - starts, partners)
        # The left factor lies in the target's row, which is eliminated later than its column.
        later = levels[rows[one]] > levels[rows[other]]
        left, right = np.where(later, one, other), np.where(later, other, one)
        targets = locate_either_way(elimination.entries, rows[left], rows[right])

        _, owners = elimination.entries
        places = ranks(_stages(levels[owners], np.arange(len(owners)) < len(levels)), targets)
        factors = (places[len(levels) + side] for side in (left, right))
        updates = Terms(places[targets], np.sort(levels[owners]), *factors)
        return cls(places, owners[np.argsort(places)], updates)

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def pivots(self) -> np.ndarray:
        """Per place, that of its column's pivot."""
        return self.places[self.owners]

    @property
    def is_pivot(self) -> np.ndarray:
        return self.pivots == np.arange(self.size)

    def staged(self, visited: np.ndarray) -> Terms:
        """The updates, with pivots on levels of their own. The `visited` places all get one.

        A place that has none subtracts a product of the place past the end, which must be zero.
        """
        targets, levels, *factors = self.updates
        idle = np.flatnonzero(visited & (np.bincount(targets, minlength=self.size) == 0))
        factors = [np.append(side, np.full_like(idle, self.size)) for side in factors]
        return Terms(np.append(targets, idle), _stages(levels, self.is_pivot), *factors)


def _stages(levels: np.ndarray, is_pivot: np.ndarray) -> np.ndarray:
    return 2 * levels + ~is_pivot


def ranks(levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each item's place in order of level, and within one, of how often it is a target."""
    order = np.lexsort((-np.bincount(targets, minlength=len(levels)), levels))
    return np.argsort(order).astype(np.int32)
