"""Find the nodes that a program needs, and an order for them that keeps values in the cache."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxip.tracing.tape.fusion import NO_OPERATION, Nodes

STRIDE = 32  # Operations that are released at once.
MOST_WAITING = 128  # Groups' worth of operations, beyond which a step goes ahead half empty.


def _graph(sources: np.ndarray, targets: np.ndarray, size: int) -> sparse.csr_array:
    """With the edges of each source in the given order."""
    starts = np.append(0, np.cumsum(np.bincount(sources, minlength=size))).astype(np.int32)
    ends = targets[np.argsort(sources, kind="stable")].astype(np.int32)
    return sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(size, size))


def reachable(reads: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The nodes to which `roots` lead, in order. `reads` has a row of successors for each node."""
    size, ends = len(reads), np.append(reads, roots)
    starts = np.append(np.arange(0, reads.size + 1, reads.shape[1]), len(ends)).astype(np.int32)
    edges = sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(size + 1, size + 1))
    return np.sort(csgraph.breadth_first_order(edges, size, return_predecessors=False)[1:])


def sink(
    nodes: Nodes, layers: np.ndarray, tests: np.ndarray, branches: list[tuple[int, int]]
) -> Nodes:
    """Move each operation into the branch that alone needs it, if there is one."""
    count, blocks = len(tests), nodes.blocks.copy()
    # From an operation's block and a reader's: where the outermost branch between them begins.
    entrances = np.repeat(np.arange(count, dtype=np.int32)[:, None], count, axis=1)
    for first, end in branches:
        entrances[:first, first:end] = first
    for first, end in branches:
        # What is in a branch stays there, since a later one may be taken more often.
        entrances[first:end, end:] = np.arange(first, end)[:, None]
    earliest, latest = np.full(len(blocks), count - 1, np.int32), np.zeros(len(blocks), np.int32)
    np.minimum.at(earliest, tests, np.arange(count, dtype=np.int32))
    np.maximum.at(latest, tests, np.arange(count, dtype=np.int32))
    edges = np.unique(np.append(layers, len(blocks))).tolist()
    for layer in map(slice, edges[-2::-1], edges[:0:-1]):
        own = blocks[layer]
        if nodes.kinds[layer.start] != NO_OPERATION:
            entrance = entrances[own, earliest[layer]]
            np.copyto(own, entrance, where=entrance == entrances[own, latest[layer]])
        operands, readers = nodes.operands[layer].ravel(), np.repeat(own, nodes.operands.shape[1])
        np.minimum.at(earliest, operands, readers)
        np.maximum.at(latest, operands, readers)
    return nodes._replace(blocks=blocks)


def depth_first(nodes: Nodes) -> np.ndarray:
    """The operations, block by block, each as soon as its operands allow. It suits wide rows."""
    computing, size = nodes.kinds != NO_OPERATION, len(nodes.kinds)
    local = computing[nodes.operands] & (nodes.blocks[nodes.operands] == nodes.blocks[:, None])
    local &= computing[:, None]
    sources, targets = np.nonzero(local)[0], nodes.operands[local]
    read_later = np.bincount(nodes.operands[~local], minlength=size) > 0
    roots = np.flatnonzero(computing & (read_later | (np.bincount(targets, minlength=size) == 0)))
    # A chain leads to each root in turn. SciPy would search one node's many edges over and over.
    links = size + np.arange(len(roots))
    sources, targets = np.r_[sources, links, links], np.r_[targets, roots, links + 1]
    total = size + len(roots) + 1
    entered, parents = csgraph.depth_first_order(_graph(sources, targets, total), size)
    # Entering the same tree from the other side leaves it in the wanted order, backward.
    mirrored = _graph(parents[entered[:0:-1]], entered[:0:-1], total)
    left = csgraph.depth_first_order(mirrored, size, return_predecessors=False)[::-1]
    left = left[left < size]
    return left[np.argsort(nodes.blocks[left], kind="stable")]


def pack(nodes: Nodes, group: int) -> np.ndarray:
    """Deal the operations out to steps, as rows of `group` nodes of one kind, which zeros fill up.

    They come array by array, as they were recorded, so that a step reads neighbouring rows. Each
    waits until its operands are done and enough others of its kind are ready, or too many wait.
    """
    order = np.flatnonzero(nodes.kinds != NO_OPERATION)
    order = order[np.argsort(nodes.blocks[order], kind="stable")]
    ranks = np.full(len(nodes.kinds), len(order))
    ranks[order] = np.arange(len(order))
    kinds, blocks = nodes.kinds[order].tolist(), nodes.blocks[order]
    readers, position = np.nonzero(
        np.append(blocks, -1)[ranks[nodes.operands[order]]] == blocks[:, None]
    )
    edges = _graph(ranks[nodes.operands[order[readers], position]], readers, len(order))
    starts, followers = edges.indptr.tolist(), edges.indices.tolist()
    # Each also waits for its own turn in the order.
    awaited = (np.bincount(readers, minlength=len(order)) + 1).tolist()
    ready: list[list[int]] = [[] for _ in nodes.operations]
    steps: list[list[int]] = []

    def release(ranks: list[int]) -> int:
        done = 0
        for rank in ranks:
            awaited[rank] -= 1
            if not awaited[rank]:
                step = ready[kinds[rank]]
                step.append(rank)
                if len(step) == group:
                    done += close(step, ranks)
        return done

    def close(step: list[int], released: list[int]) -> int:
        steps.append(step + [len(order)] * (group - len(step)))
        ready[kinds[step[0]]] = []
        for rank in step:
            released += followers[starts[rank] : starts[rank + 1]]
        return len(step)

    waiting, ends = 0, np.flatnonzero(np.diff(blocks, append=-1)) + 1
    edges = np.union1d(np.arange(0, len(order), STRIDE), ends).tolist()
    for first, end, last in zip(edges, edges[1:], np.isin(edges[1:], ends), strict=False):
        waiting += end - first - release(list(range(first, end)))
        while waiting > (0 if last else MOST_WAITING * group):
            released: list[int] = []
            waiting -= close(min(filter(None, ready), key=min), released)
            waiting -= release(released)
    return np.append(order, 0)[np.array(steps, int).reshape(-1, group)]
