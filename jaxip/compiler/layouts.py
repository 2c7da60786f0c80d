"""Where an array's entries come from, and which of them one loop can compute.

Entries whose operands come from the same nodes form a class, and a class becomes one node. Under
`vmap` that finds a model's stages again, and it sets the structural zeros apart. All of this is
done in NumPy, once for each combination of layouts.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SHORTEST_LOOP = 6  # A smaller class becomes scalars.
LEAST_REPEATS = 2  # Equal entries are computed once if that shortens their class by this factor.
LARGEST_KEY = 2**62
Place = np.int32


class Grid(NamedTuple):
    """The index `start + outer · (i // period) + inner · (i % period)`."""

    start: int
    outer: int
    inner: int
    period: int


class Index:
    """The entries that the trips of a loop read or write. Equal ones are the same object."""

    def __init__(self, places: np.ndarray) -> None:
        self.places, self.size = places, len(places)

    @functools.cached_property
    def grid(self) -> Grid | None:
        """Its formula, if it has one. A period of its whole size means a single stride."""
        places, steps = self.places, np.diff(self.places)
        (breaks,) = np.nonzero(steps != steps[0])
        period = int(breaks[0]) + 1 if len(breaks) else self.size
        outer = int(places[period % self.size] - places[0])
        if self.size % period or np.any(places[period:] - places[:-period] != outer):
            return None
        return Grid(int(places[0]), outer, int(steps[0]), period)

    def covers(self, size: int) -> bool:
        """Whether it is `range(size)`."""
        return self.size == size and self.grid == (0, 0, 1, size)


class Layout:
    """For each entry of a flat array, its node's slot in a list, and its place in that node."""

    def __init__(self, slots: np.ndarray, places: np.ndarray) -> None:
        self.slots, self.places, self.size = slots, places, len(slots)


class Partition(NamedTuple):
    classes: list[tuple[int, list[tuple[int, Index | int]]]]
    """Per class: its size, and for each operand a slot and the entries to read."""
    layout: Layout
    """Of the result, whose slots are the classes."""


class Layouts:
    """Makes each index and each layout once, so that they can be compared by identity."""

    def __init__(self) -> None:
        self._indices: dict[bytes, Index] = {}
        self._layouts: dict[tuple[bytes, bytes], Layout] = {}

    def index(self, places: np.ndarray) -> Index:
        key = places.astype(Place, copy=False).tobytes()
        if key not in self._indices:
            self._indices[key] = Index(np.frombuffer(key, Place))
        return self._indices[key]

    def layout(self, slots: np.ndarray, places: np.ndarray) -> Layout:
        kind = np.min_scalar_type(slots.max(initial=0))
        key = slots.astype(kind, copy=False).tobytes(), places.astype(Place, copy=False).tobytes()
        if key not in self._layouts:
            self._layouts[key] = Layout(np.frombuffer(key[0], kind), np.frombuffer(key[1], Place))
        return self._layouts[key]

    def partition(
        self, layouts: Sequence[Layout], sizes: Sequence[Sequence[int]], share: bool
    ) -> Partition:
        """The classes of an elementwise operation. If they may `share`, equal entries merge.

        `sizes` has the size of each operand's nodes, negated for constants.
        """
        keys = _keys([(a.slots, len(n)) for a, n in zip(layouts, sizes, strict=True)])
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        starts = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()]
        sources = zip(*(a.slots[order[starts]].tolist() for a in layouts), strict=True)
        columns = np.array([a.places for a in layouts])[:, order]
        classes: list[tuple[int, list[tuple[int, Index | int]]]] = []
        slots, places = np.zeros((2, len(keys)), Place)
        for start, end, source in zip(starts, [*starts[1:], len(keys)], sources, strict=True):
            if end - start == 1:
                slots[order[start]] = len(classes)
                classes.append((1, list(zip(source, columns[:, start].tolist(), strict=True))))
                continue
            spans = [n[slot] for n, slot in zip(sizes, source, strict=True)]
            members, (own, trips) = order[start:end], _trips([*columns[:, start:end]], spans, share)
            if len(own[0]) < SHORTEST_LOOP:
                slots[members] = len(classes) + trips
                rows = zip(*(column.tolist() for column in own), strict=True)
                classes += [(1, list(zip(source, row, strict=True))) for row in rows]
            else:
                slots[members], places[members] = len(classes), trips
                reads = [
                    self.index(column) if abs(span) > 1 else int(column[0])
                    for column, span in zip(own, spans, strict=True)
                ]
                classes.append((len(own[0]), list(zip(source, reads, strict=True))))
        return Partition(classes, self.layout(slots, places))


def _keys(columns: Sequence[tuple[np.ndarray, int]]) -> np.ndarray:
    """A number for each row of these columns, given with their ranges. Narrow ones sort fast."""
    keys: np.ndarray = np.zeros(len(columns[0][0]), np.uint8)
    span = 1
    for column, width in columns:
        if span * width > LARGEST_KEY:
            keys, span = np.unique(keys, return_inverse=True)[1], len(keys)
        if width > 1:
            span *= width
            kind = np.min_scalar_type(span)
            keys = keys.astype(kind) * kind.type(width) + column.astype(kind)
    return keys


def _trips(
    columns: list[np.ndarray], spans: Sequence[int], share: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """What the trips of a class's loop read, and which trip computes each of its entries."""
    count, trips = len(columns[0]), None
    if share and (widest := max(map(abs, spans))) == 1:
        return [column[:1] for column in columns], np.zeros(count, Place)
    if share and count > widest:
        keys = _keys(list(zip(columns, map(abs, spans), strict=True)))
        ordered = np.sort(keys)
        if LEAST_REPEATS * (1 + np.count_nonzero(ordered[1:] != ordered[:-1])) <= count:
            _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
            columns, trips = _reordered([a[firsts] for a in columns], copies, firsts)
            count = len(firsts)
    trips = np.arange(count, dtype=Place) if trips is None else trips
    if count < SHORTEST_LOOP:
        return columns, trips
    # Loops fuse only if they read their main operand from first to last. Computed nodes count
    # before constants, and whole ones before parts.
    merits = [(abs(n) >= count) * (1 + (abs(n) == count) + 2 * (n > 0)) for n in spans]
    if not max(merits):
        return columns, trips
    return _reordered(columns, trips, columns[merits.index(max(merits))])


def _reordered(
    columns: list[np.ndarray], trips: np.ndarray, keys: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The same loop, with its trips in the order of these `keys`."""
    if (keys[1:] >= keys[:-1]).all():
        return columns, trips
    order, ranks = np.argsort(keys, kind="stable"), np.empty(len(keys), Place)
    ranks[order] = np.arange(len(keys), dtype=Place)
    return [column[order] for column in columns], ranks[trips]
