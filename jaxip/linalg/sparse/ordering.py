"""A fill-reducing order whose elimination tree is also shallow.

Each round eliminates at once a set of unconnected nodes of nearly minimum degree. On a chain, as
in optimal control, this is cyclic reduction: the rounds grow with the logarithm of its length.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# A node may go if its degree is at most the least, times a slack and plus a margin.
STRICT, LOOSE = (1.1, 0), (1.5, 2)
FEW_NODES = 1000  # A larger graph takes the loose rule
LEAST_SHARE = 0.02  # if the strict one would let no more than this share of it go.
IN_A_CHAIN = 2  # A node of no higher degree leaves its neighbours' as they are.
SELECTION_PASSES = 3


class Elimination(NamedTuple):
    """The pattern of `L`, one entry per position, grouped by column in the order of elimination."""

    rows: np.ndarray
    columns: np.ndarray
    levels: np.ndarray
    """Per node, and higher for its ancestors in the elimination tree. A level is independent."""
    updates: int
    """The multiplications that a factorisation takes."""

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the diagonal, followed by those below it."""
        nodes = np.arange(len(self.levels))
        return np.append(nodes, self.rows), np.append(nodes, self.columns)

    @property
    def parents(self) -> np.ndarray:
        """In the elimination tree. One more node is the parent of every root."""
        parents = np.full(len(self.levels), len(self.levels))
        lowest_last = np.argsort(-self.levels[self.rows], kind="stable")
        parents[self.columns[lowest_last]] = self.rows[lowest_last]
        return parents


def eliminate(graph: sparse.csr_array, most_updates: float) -> Elimination | None:
    """Order a symmetric pattern. Give up with `None` if factoring would cost too much."""
    size, rng = graph.shape[0], np.random.default_rng(0)
    graph = (graph + sparse.eye_array(size, dtype=bool)).tocsr()
    nodes, levels, updates = np.arange(size), np.zeros(size, int), 0
    rows, columns, turns = [], [], rng.random(size)
    while len(nodes):
        chosen = _independent_set(graph, turns)
        below = graph[chosen][:, ~chosen]
        lengths = np.diff(below.indptr).astype(np.int64)
        updates += int(np.sum(lengths * (lengths + 1) // 2))
        if updates > most_updates:
            return None
        columns.append(np.repeat(nodes[chosen], lengths))
        nodes = nodes[~chosen]
        rows.append(nodes[below.indices])
        # Nodes that the same columns have reached take their turns together, which fills tiles.
        turns = np.argsort(np.lexsort((turns[~chosen], rng.random(len(lengths)) @ below))) / size
        np.maximum.at(levels, rows[-1], levels[columns[-1]] + 1)
        graph = (graph[~chosen][:, ~chosen] + below.T @ below).tocsr()
    return Elimination(np.concatenate(rows), np.concatenate(columns), levels, updates)


def by_subtrees(elimination: Elimination, block: int) -> Elimination:
    """The same order, with levels that finish about `block` nodes before they go to the next.

    Each level of a whole large tree would draw all of it through the cache.
    """
    size, levels, parents = len(elimination.levels), elimination.levels, elimination.parents
    layers = np.split(np.argsort(levels), np.cumsum(np.bincount(levels))[:-1])
    descendants = np.ones(size + 1, int)
    for layer in layers:
        np.add.at(descendants, parents[layer], descendants[layer])
    trunk = np.append(descendants[:size] > block, True)
    roots = np.flatnonzero(~trunk[:size] & trunk[parents])
    roots = roots[np.argsort(parents[roots], kind="stable")]
    blocks = np.full(size + 1, size)  # The trunk comes last.
    blocks[roots] = (np.cumsum(descendants[roots]) - 1) // block
    for layer in reversed(layers):
        blocks[layer] = np.minimum(blocks[layer], blocks[parents[layer]])
    _, new_levels = np.unique(blocks[:size] * size + levels, return_inverse=True)
    return elimination._replace(levels=new_levels)


def _independent_set(graph: sparse.csr_array, turns: np.ndarray) -> np.ndarray:
    """`turns` lie between zero and one, and decide among nodes of one degree."""
    degrees = np.diff(graph.indptr) - 1
    least = max(degrees.min(), IN_A_CHAIN)
    strict, loose = (degrees <= slack * least + margin for slack, margin in (STRICT, LOOSE))
    open_ = loose if len(degrees) > FEW_NODES and strict.mean() <= LEAST_SHARE else strict
    priority, chosen = degrees + turns, np.zeros(len(degrees), bool)
    for _ in range(SELECTION_PASSES):
        candidates = np.flatnonzero(open_)
        if not len(candidates):
            break
        around = graph[candidates]
        rivals = np.where(open_, priority, np.inf)[around.indices]
        winning = priority[candidates] <= np.minimum.reduceat(rivals, around.indptr[:-1])
        chosen[candidates[winning]] = True
        open_[around[winning].indices] = False
    return chosen
