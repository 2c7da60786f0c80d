"""A program as a graph of scalars, in blocks that run in order unless one jumps.

A scalar is known by its *reference*: twice the number of its node, plus one if it is negated. So
negation is free, and an array of scalars is an array of integers, which NumPy can move about.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxip.tracing.tape.memo import Memo
from jaxip.tracing.tape.operations import COPY, SELECT, Operation

Refs = np.ndarray
ZERO, ONE, MINUS_ONE, INFINITY, MINUS_INFINITY = (np.int32(ref) for ref in (0, 2, 3, 4, 5))
CONSTANT, CELL, STORE = range(3)  # The kinds of node that are no operation.
MOST_OPERANDS = 3
FIRST_CAPACITY = 2**12
FEW_CONSTANTS = 32  # Beyond this, it pays to look only for the distinct ones.


class Unsuitable(Exception):
    """The function cannot run on a tape, or is too large to gain from it."""


@dataclasses.dataclass
class Block:
    first: int
    """Its first node."""
    stores: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)
    """Cells, and the nodes that write them once all else in the block is computed."""
    test: Any = ONE
    target: int = 0
    """The block that comes next if no instance passes the test."""


class Graph:
    """It grows as a function is unrolled. A node that exists already is not made again."""

    def __init__(self, most_nodes: int) -> None:
        self.most_nodes, self.size = most_nodes, 0
        self.kinds = np.zeros(FIRST_CAPACITY, np.int16)
        self.operands = np.zeros((FIRST_CAPACITY, MOST_OPERANDS), np.int32)
        self.magnitudes = np.zeros(FIRST_CAPACITY)
        self.unsigned = np.zeros(FIRST_CAPACITY, bool)
        self.operations: dict[Operation, int] = {}
        self.blocks = [Block(0)]
        self.branches: list[tuple[int, int]] = []
        """The first block of each, and its end. An inner one comes before the one around it."""
        self.rare: list[Refs] = []
        """The flags of the branches in this scope that few instances take."""
        self.layers: list[int] = []
        """The first nodes of runs in which none reads another."""
        self._constants: dict[float, int] = {}
        self._computed = Memo()
        self.constant(np.array([0.0, 1.0, np.inf]))

    def kind(self, operation: Operation) -> int:
        return self.operations.setdefault(operation, STORE + 1 + len(self.operations))

    def is_constant(self, refs: Refs) -> np.ndarray:
        return self.kinds[refs >> 1] == CONSTANT

    def is_unsigned(self, refs: Refs) -> np.ndarray:
        return self.unsigned[refs >> 1] & (refs & 1 == 0)

    def values(self, refs: Refs) -> np.ndarray:
        """Of constants."""
        if not self.is_constant(refs).all():
            raise Unsuitable("An index or a size is known only at run time.")
        return self.magnitudes[refs >> 1] * (1 - 2 * (refs & 1))

    def constant(self, values: Any) -> Refs:
        values = np.asarray(values, float)
        sizes, places = np.abs(values).ravel(), np.arange(values.size)
        if sizes.size > FEW_CONSTANTS:
            sizes, places = np.unique(sizes, return_inverse=True)
        known = len(self._constants)
        found = map(self._constants.setdefault, sizes.tolist(), itertools.count(self.size))
        nodes = np.fromiter(found, np.int32, sizes.size)
        new = self._extend(sizes.size if len(self._constants) > known else 0)
        self.magnitudes[new], self.unsigned[new] = sizes[: new.stop - new.start], True
        return np.asarray(2 * nodes[places].reshape(values.shape) + (values < 0), np.int32)

    def cells(self, count: int) -> Refs:
        """Places in memory, which keep their value until it is stored again."""
        new = self._extend(count)
        self.kinds[new] = CELL
        return 2 * np.arange(new.start, new.stop, dtype=np.int32)

    def node(self, operation: Operation, *operands: Refs) -> Refs:
        """The operation on vectors of references, of which only constants may be negated."""
        rows = np.zeros((operands[0].size, MOST_OPERANDS + 1), np.int32)
        for position, operand in enumerate(operands):
            rows[:, position] = operand
        rows[:, -1] = self.kind(operation)
        offered = np.arange(self.size, self.size + len(rows), dtype=np.int32)
        nodes = self._computed.find(rows, offered)
        if np.count_nonzero(nodes == offered):
            new = self._extend(len(rows))  # A node that is not taken stays unused.
            self.operands[new], self.kinds[new] = rows[:, :-1], rows[0, -1]
            if operation.unsigned:
                self.unsigned[new] = operation.unsigned(*map(self.is_unsigned, operands))
        return 2 * nodes

    def store(self, cells: Refs, sources: Refs) -> None:
        """Write consecutive `cells` at the end of this block. The write makes a last selection."""
        rows = np.stack([np.full_like(sources, ONE), sources, sources], axis=1)
        selected = self.kinds[sources >> 1] == self.kind(SELECT)
        rows[selected] = self.operands[sources[selected] >> 1]
        overwritten = (rows >= cells[:1].sum()) & (rows < cells[:, None])  # By an earlier store.
        rows[overwritten] = self.node(COPY, rows[overwritten])
        new = self._extend(cells.size)
        self.operands[new], self.kinds[new] = rows, STORE
        self.blocks[-1].stores.append((cells >> 1, np.arange(new.start, new.stop)))

    def end_block(self, test: Any = ONE, target: int = 0) -> Block:
        """Begin the next block, and return the one that ended."""
        ended = self.blocks[-1]
        ended.test, ended.target = test, target
        self.blocks.append(Block(self.size))
        return ended

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Code that may be skipped or be stale, so that nothing after it can reuse its nodes."""
        rare = len(self.rare)
        with self._computed.temporarily():
            yield
        del self.rare[rare:]

    @contextlib.contextmanager
    def branch(self, wanted: Refs) -> Iterator[None]:
        """Code that runs only if some instance wants it."""
        test, first = self.end_block(wanted), len(self.blocks) - 1
        with self.scope():
            yield
        self.end_block()
        test.target = len(self.blocks) - 1
        self.branches.append((first, test.target))

    def _extend(self, count: int) -> slice:
        new = slice(self.size, self.size + count)
        if new.stop > self.most_nodes:
            raise Unsuitable("The function has too many operations.")
        if new.stop > len(self.kinds):
            for name in ("kinds", "operands", "magnitudes", "unsigned"):
                old = getattr(self, name)
                more = np.zeros((new.stop, *old.shape[1:]), old.dtype)
                setattr(self, name, np.concatenate([old, more]))
        self.layers += [new.start] * bool(count)
        self.size = new.stop
        return new
