"""Gather the nodes of an elimination into small groups whose columns have much the same rows."""

import numpy as np

from jaxip.linalg.sparse.ordering import Elimination


def groups(elimination: Elimination, most: int) -> np.ndarray:
    """Per node, the number of its group of at `most` nodes. Merging them causes no further fill."""
    upward = np.argsort(elimination.levels, kind="stable")
    pieces = _pieces(elimination, upward, most)
    hosts = _hosts(pieces, elimination.parents, upward[::-1], most)
    return np.unique(hosts[pieces[:-1]], return_inverse=True)[1]


def _pieces(elimination: Elimination, upward: np.ndarray, most: int) -> np.ndarray:
    """Per node and for the roots' parent, the first node of its piece of a supernode.

    A supernode is a path up the tree along which each column is the one before less a row.
    """
    size, parents = len(upward), elimination.parents
    lengths = np.append(np.bincount(elimination.columns, minlength=size), size)
    nested, predecessors = (
        np.flatnonzero(lengths[:size] == lengths[parents] + 1),
        np.full(size, size),
    )
    predecessors[parents[nested]] = nested
    pieces, members = list(range(size + 1)), [1] * size + [most]
    for node, before in zip(upward.tolist(), predecessors[upward].tolist(), strict=True):
        if members[pieces[before]] < most:
            pieces[node] = pieces[before]
            members[pieces[node]] += 1
    return np.array(pieces)


def _hosts(pieces: np.ndarray, parents: np.ndarray, downward: np.ndarray, most: int) -> np.ndarray:
    """Per piece, the one that it joins: its parent or a sibling with room, or else itself."""
    full = len(parents)  # The roots' parent, which takes none.
    members, hosts = [*np.bincount(pieces)[:full].tolist(), most], list(range(full + 1))
    tops = downward[pieces[downward] != pieces[parents[downward]]]
    unfilled: dict[int, int] = {}  # Per host, its latest child with room.
    for piece, above in zip(pieces[tops].tolist(), pieces[parents[tops]].tolist(), strict=True):
        parent = hosts[above]
        offered = parent, unfilled.get(parent, full)
        if fitting := [host for host in offered if members[host] + members[piece] <= most]:
            hosts[piece] = fitting[0]
            members[fitting[0]] += members[piece]
        elif members[piece] < most:
            unfilled[parent] = piece
    return np.array(hosts)


def merged(elimination: Elimination, numbers: np.ndarray) -> Elimination:
    """The elimination of the groups with these `numbers`."""
    count = np.int64(numbers.max()) + 1
    keys = np.unique(numbers[elimination.columns] * count + numbers[elimination.rows])
    columns, rows = np.divmod(keys[keys // count != keys % count], count)
    levels, lengths = np.zeros(count, int), np.bincount(columns)
    np.maximum.at(levels, numbers, elimination.levels)
    return Elimination(rows, columns, levels, int(np.sum(lengths * (lengths + 1) // 2)))
