"""Where an array's entries come from, and which of them one loop can compute.

Entries whose operands come from the same nodes form a class, and a class becomes one node. Under
`vmap` that finds a model's stages again, and it sets the structural zeros apart. All of this is
done in NumPy, once for each combination of layouts.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

SHORTEST_LOOP = 6  # A smaller class becomes scalars.
LEAST_REPEATS = 2  # Equal entries are computed once if that shortens their class by this factor.
LARGEST_KEY = 2**62
SPARSEST_TABLE = 16  # With more possible keys than this per entry, sorting beats a table.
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
        labels, firsts = _label([(a.slots, len(n)) for a, n in zip(layouts, sizes, strict=True)])
        spans = np.array([np.take(n, a.slots[firsts]) for a, n in zip(layouts, sizes, strict=True)])
        chosen, owners = np.arange(len(labels)), None
        counts = np.bincount(labels)
        if share and np.any(np.abs(spans).max(axis=0) < counts):
            chosen, owners = _distinct(layouts, sizes, labels, counts)
            counts = np.bincount(labels[chosen])
        if counts.max() > 1:
            leading = _leading_places(layouts, spans, counts, labels[chosen], chosen)
            keys = labels[chosen] * np.int64(leading.max() + 1) + leading
            chosen = chosen[np.argsort(keys, kind="stable")]
        else:
            chosen = chosen[np.argsort(labels[chosen])]

        ends = np.cumsum(counts)
        begins = np.repeat(counts < SHORTEST_LOOP, counts)
        begins[ends - counts] = True
        starts, numbers = np.flatnonzero(begins), np.cumsum(begins) - 1
        slots, places = np.empty((2, len(labels)), Place)
        slots[chosen], places[chosen] = numbers, np.arange(len(chosen)) - starts[numbers]
        result = (slots, places) if owners is None else (slots[owners], places[owners])

        bounds = list(zip(starts.tolist(), [*starts[1:].tolist(), len(chosen)], strict=True))
        operands = [
            self._entries(a, n, chosen, starts, bounds) for a, n in zip(layouts, sizes, strict=True)
        ]
        pairs = zip(bounds, *operands, strict=True)
        classes = [(end - start, reads) for (start, end), *reads in pairs]
        return Partition(classes, self.layout(*result))

    def _entries(
        self, layout: Layout, sizes: Sequence[int], order: np.ndarray, starts: Any, bounds: Any
    ) -> list[tuple[int, Index | int]]:
        places = layout.places[order]
        firsts = zip(layout.slots[order[starts]].tolist(), places[starts].tolist(), strict=True)
        return [
            (slot, place if b - a == 1 or abs(sizes[slot]) == 1 else self.index(places[a:b]))
            for (slot, place), (a, b) in zip(firsts, bounds, strict=True)
        ]


def _label(columns: Sequence[tuple[np.ndarray, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of these columns, each given with its range. Also find the first."""
    size = len(columns[0][0])
    keys, span = np.zeros(size, np.int64), 1
    for column, width in columns:
        if span * width > LARGEST_KEY:
            keys, span = np.unique(keys, return_inverse=True)[1], size
        if width > 1:
            keys, span = keys * width + column, span * width
    if span > SPARSEST_TABLE * size:
        _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
        return labels, firsts
    firsts = np.full(span, -1)
    firsts[keys[::-1]] = np.arange(size - 1, -1, -1)
    return (np.cumsum(firsts >= 0) - 1)[keys], firsts[firsts >= 0]


def _distinct(
    layouts: Sequence[Layout], sizes: Sequence[Sequence[int]], labels: Any, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entries to compute, and for every entry the one that stands for it."""
    columns = [(a.places, max(map(abs, n))) for a, n in zip(layouts, sizes, strict=True)]
    copies, firsts = _label([(labels, len(counts)), *columns])
    worth = LEAST_REPEATS * np.bincount(labels[firsts]) <= counts
    own = np.arange(len(labels))
    owners = np.where(worth[labels], firsts[copies], own)
    return np.flatnonzero(owners == own), owners


def _leading_places(
    layouts: Sequence[Layout], spans: np.ndarray, counts: np.ndarray, labels: Any, chosen: Any
) -> np.ndarray:
    """What to order each class by, so that it reads its main operand from first to last.

    Loops fuse only if they do. Computed nodes count before constants, and whole ones before parts.
    """
    merit = (np.abs(spans) >= counts) * (1 + (np.abs(spans) == counts) + 2 * (spans > 0))
    leaders = np.where(merit.max(axis=0) > 0, merit.argmax(axis=0), -1)
    places = np.zeros(len(chosen), np.int64)
    for number in set(leaders.tolist()) - {-1}:
        np.copyto(places, layouts[number].places[chosen], where=leaders[labels] == number)
    return places
