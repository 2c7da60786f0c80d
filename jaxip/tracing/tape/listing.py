"""What is left of a graph once it is pruned and fused."""

from typing import NamedTuple

import numpy as np

from jaxip.tracing.tape import fusion, ordering
from jaxip.tracing.tape.fusion import NO_OPERATION, Effort, Nodes
from jaxip.tracing.tape.graph import CONSTANT, ONE, STORE, ZERO, Graph, Refs
from jaxip.tracing.tape.operations import SELECT


class Listing(NamedTuple):
    """Nodes are known by their numbers here, and the constants come first."""

    nodes: Nodes
    constants: np.ndarray
    """Their values, which begin with zero and one."""
    inputs: np.ndarray
    outputs: np.ndarray
    stores: list[tuple[np.ndarray, np.ndarray]]
    """Sets of cells, and the nodes that write them."""
    tests: np.ndarray
    """Per block, as is the next."""
    targets: np.ndarray

    @classmethod
    def of(cls, graph: Graph, inputs: Refs, outputs: Refs, effort: Effort) -> "Listing":
        """`inputs` and `outputs` are cells."""
        graph.kind(SELECT)  # A store is one.
        tests = np.array([block.test for block in graph.blocks], np.int32)
        stores = [store for block in graph.blocks for store in block.stores]
        found = _needed(graph, stores, np.concatenate([inputs, outputs, tests]))
        # A constant and its negation each get a number.
        read = np.zeros(2 * graph.size, bool)
        read[np.append(graph.operands[found], tests)] = read[[ZERO, ONE]] = True
        constants = np.flatnonzero(read & np.repeat(graph.kinds[: graph.size] == CONSTANT, 2))
        refs, numbers = np.append(constants, 2 * found), np.zeros(2 * graph.size, np.int32)
        numbers[refs] = np.arange(len(refs))

        firsts = [block.first for block in graph.blocks]
        nodes = Nodes(
            list(graph.operations),
            np.maximum(graph.kinds[refs >> 1] - (STORE + 1), NO_OPERATION).astype(np.int32),
            numbers[graph.operands[refs >> 1]],
            (np.searchsorted(firsts, refs >> 1, "right") - 1).astype(np.int32),
        )
        layers, tests = len(constants) + np.searchsorted(found, graph.layers), numbers[tests]
        nodes = ordering.sink(nodes, layers, tests, graph.branches)
        nodes = fusion.fuse(nodes, tests, effort)
        pairs = [numbers[2 * np.stack(store)] for store in stores]
        return cls(
            nodes,
            graph.values(constants),
            numbers[inputs],
            numbers[outputs],
            [(cells[cells > 0], writers[cells > 0]) for cells, writers in pairs],
            tests,
            np.array([block.target for block in graph.blocks]),
        )

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.nodes.kinds != NO_OPERATION))


def _needed(graph: Graph, stores: list[tuple[np.ndarray, np.ndarray]], roots: Refs) -> np.ndarray:
    """The nodes but the constants on which `roots` depend. A cell depends on all that write it."""
    reads = graph.operands[: graph.size] >> 1
    links: list[np.ndarray] = []
    # A cell reads a chain of links, each of which reads one of its writers.
    for cells, writers in stores:
        first = graph.size + sum(map(len, links))
        links.append(np.stack([writers, reads[cells, 0], writers], axis=1, dtype=np.int32))
        reads[cells, 0] = first + np.arange(len(cells))
    found = ordering.reachable(np.concatenate([reads, *links]), roots >> 1)
    found = found[found < graph.size]
    return found[graph.kinds[found] != CONSTANT]
