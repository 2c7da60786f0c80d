"""Choose a few products with a sparse matrix that reveal all of its entries.

Columns of one colour share a product, in which a row shows an entry if it has no other of that
colour. A long row would make all its columns clash. So a symmetric matrix has each entry read in
the shorter of its two rows, and any other has its densest rows taken apart, by a product each.
"""

from typing import NamedTuple

import numpy as np

from jaxip.linalg.sparse.places import locate

NO_PRODUCT = -1
ROW_COST = 2  # A row taken apart costs about this many colours.


class Colouring(NamedTuple):
    columns: np.ndarray
    """Per column, the product that it is part of."""
    rows: np.ndarray
    """Per row, the transposed product that it has to itself."""
    sources: np.ndarray
    """Per entry, the one that is read for it: itself or its mirror image."""


def colour(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], symmetric: bool
) -> Colouring:
    lengths, sources = np.bincount(rows, minlength=shape[0]), np.arange(len(rows))
    apart = np.full(shape[0], NO_PRODUCT)
    if symmetric:
        excess = lengths[rows] - lengths[columns]
        read = (excess < 0) | ((excess == 0) & (rows >= columns))
        sources = np.where(read, sources, locate((rows, columns), columns, rows))
    else:
        dense = _dense_rows(lengths)
        apart[dense] = np.arange(len(dense))
        read = apart[rows] == NO_PRODUCT
    return Colouring(_greedy(rows, columns, read, shape), apart, sources)


def _dense_rows(lengths: np.ndarray) -> np.ndarray:
    longest_first = np.argsort(-lengths, kind="stable")
    cost = np.pad(lengths[longest_first], (0, 1)) + ROW_COST * np.arange(len(lengths) + 1)
    return np.sort(longest_first[: np.argmin(cost)])


def _greedy(
    rows: np.ndarray, columns: np.ndarray, read: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Give each column, the most `read` first, the lowest colour that hides no such entry."""
    by_column = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[by_column], np.arange(shape[1] + 1)).tolist()
    entries = list(zip(rows[by_column].tolist(), read[by_column].tolist(), strict=True))
    # Per row, bit sets of colours: of all its entries, and of those that are read.
    present, shown = [0] * shape[0], [0] * shape[0]
    counts, colours = np.bincount(columns[read], minlength=shape[1]), np.full(shape[1], NO_PRODUCT)
    for column in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        mine, taken = entries[starts[column] : starts[column + 1]], 0
        for row, is_read in mine:
            taken |= present[row] if is_read else shown[row]
        lowest_free = ~taken & (taken + 1)
        colours[column] = lowest_free.bit_length() - 1
        for row, is_read in mine:
            present[row] |= lowest_free
            shown[row] |= lowest_free * is_read
    return colours
