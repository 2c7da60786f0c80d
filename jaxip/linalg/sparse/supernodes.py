"""Gather the nodes of an elimination into small groups whose columns have much the same rows."""

import numpy as np

from jaxip.linalg.sparse.ordering import Elimination


def groups(elimination: Elimination, most: int) -> np.ndarray:
    """Per node, the number of its group. Merging each group's nodes causes no further fill.

    A supernode is a path up the tree along which each column is the one before less a row. It is
    cut into groups of at `most` nodes, and short groups then join a sibling or their parent.
    """
    size, parents = len(elimination.levels), elimination.parents
    lengths = np.append(np.bincount(elimination.columns, minlength=size), size)
    heirs = np.full(size + 1, size)
    nested = np.flatnonzero(lengths[:size] == lengths[parents] + 1)
    heirs[parents[nested]] = nested

    numbers, members, tops = list(range(size + 1)), [1] * size + [most], list(range(size))
    upward = np.argsort(elimination.levels, kind="stable").tolist()
    for node, heir in zip(upward, heirs[upward].tolist(), strict=True):
        if members[numbers[heir]] < most:
            numbers[node] = numbers[heir]
            members[numbers[node]] += 1
            tops[numbers[node]] = node

    above, joined = parents.tolist(), list(range(size + 1))
    unfilled: dict[int, int] = {}  # Per group, its latest child with room.
    for node in reversed(upward):
        group = numbers[node]
        if tops[group] == node:
            parent = joined[numbers[above[node]]]
            hosts = [parent, unfilled.get(parent, size)]
            fitting = [host for host in hosts if members[host] + members[group] <= most]
            if fitting:
                joined[group] = fitting[0]
                members[fitting[0]] += members[group]
            elif members[group] < most:
                unfilled[parent] = group
    return np.unique(np.array(joined)[numbers[:size]], return_inverse=True)[1]


def merged(elimination: Elimination, numbers: np.ndarray) -> Elimination:
    """The elimination of the groups with these `numbers`."""
    count = np.int64(numbers.max()) + 1
    columns, rows = np.divmod(
        np.unique(numbers[elimination.columns] * count + numbers[elimination.rows]), count
    )
    levels = np.zeros(count, int)
    np.maximum.at(levels, numbers, elimination.levels)
    below = rows != columns
    lengths = np.bincount(columns[below])
    return Elimination(
        rows[below], columns[below], levels, int(np.sum(lengths * (lengths + 1) // 2))
    )
