"""A graph of operations on vectors, in which nothing is made twice.

A node is `size` numbers. An elementwise node's operands have its size, or are scalars. Other
orders of reading are nodes of their own, which cost nothing but make their source a buffer.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.compiler.layouts import Index, Layouts

Span = tuple[int, int]


class Unsupported(Exception):
    """The function holds something that the compiler cannot translate."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.equations: list[Any] = []
        """The one at fault, and then those that it lies in."""


class Kind(enum.Enum):
    ROOT = enum.auto()
    RARE = enum.auto()
    """A branch that is seldom taken, so that nothing may leave it."""
    USUAL = enum.auto()
    """Any other branch, or the body of a `while`."""
    LOOP = enum.auto()
    """The body of a `for`, or the head of a `while` with its body inside."""


class Block:
    def __init__(self, kind: Kind, parent: "Block | None") -> None:
        self.kind, self.parent, self.is_open = kind, parent, True
        self.depth: int = parent.depth + 1 if parent else 0
        self.loop: Block | None = self if kind is Kind.LOOP else parent and parent.loop
        self.control: Node | None = None

    def nearest_open(self) -> "Block":
        """What a branch has made may be read after it, in a block around it."""
        block: Any = self
        while not block.is_open:
            block = block.parent
        return block


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    op: str
    dtype: np.dtype
    size: int
    args: tuple["Node", ...]
    attr: Any
    block: Block
    number: int
    """Its operands' are lower."""
    span: Span | None = None
    """The least and the greatest value of an integer, where those are known."""
    unsigned: bool = False
    """Whether a float is known to be at least +0, or NaN."""


class Piece(NamedTuple):
    """`buffer[offset + index] = value` where the `guard` holds."""

    value: Node
    index: Index | int  # type: ignore[assignment]
    offset: Node | None = None
    guard: Node | None = None

    @property
    def size(self) -> int:
        return self.index.size if isinstance(self.index, Index) else 1

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.value, self.offset, self.guard) if node is not None]


@dataclasses.dataclass(eq=False)
class Control:
    """A branch or a loop. The last block of a loop ends by storing its cells' moves."""

    blocks: list[Block]
    flag: Node | None = None
    counter: Node | None = None
    node: Any = None
    share: float = 1.0
    """As for `ir.If`."""


@dataclasses.dataclass(eq=False)
class Cell:
    """A buffer that a loop changes."""

    control: Control
    first: Node | None
    moves: list[Piece] = dataclasses.field(default_factory=list)


class Write(NamedTuple):
    """A part of an `assemble` node."""

    index: Index | int  # type: ignore[assignment]
    combine: str | None


CONSTANTS = ("literal", "data")


class Graph:
    def __init__(self) -> None:
        self.layouts, self.made = Layouts(), list[Node]()
        self.block = self.root = Block(Kind.ROOT, None)
        self._nodes: dict[Any, Node] = {}
        self.effects: list[Node] = []
        """The calls that must be made even if nothing reads their results."""
        self.replies: dict[Node, list[Node]] = {}
        """The results of each call."""
        self.branch_flags: set[Node] = set()
        self._ranges: dict[int, Index | int] = {}

    def fresh(
        self, op: str, dtype: Any, size: int, args: tuple = (), attr: Any = None, block: Any = None
    ) -> Node:
        """A node that equals no other, in the current block unless one is given."""
        self.made.append(
            node := Node(op, dtype, size, args, attr, block or self.block, len(self.made))
        )
        return node

    def release(self) -> None:
        """Break its cycles, which the garbage collector would take long to find."""
        for node in self.made:
            node.args, node.attr = (), None

    def node(self, op: str, dtype: Any, size: int, args: tuple, attr: Any = None) -> Node:
        """The node that computes this, outside every loop on which it does not depend."""
        known = self._nodes.get(key := (op, dtype, size, args, attr))
        if known is None or not known.block.is_open:
            known = self._nodes[key] = self.fresh(op, dtype, size, args, attr, self._home(args))
        return known

    def _home(self, args: Sequence[Node]) -> Block:
        home: Any = self.block
        if home.kind is Kind.RARE or (args and (args[0].block is home or args[-1].block is home)):
            return home
        block, deepest = home, max([arg.block.nearest_open().depth for arg in args], default=0)
        while block.depth > deepest and block.kind is not Kind.RARE:
            home = block.parent if block.kind is Kind.LOOP else home
            block = block.parent
        return home

    @contextlib.contextmanager
    def within(self, kind: Kind) -> Iterator[Block]:
        outer = self.block
        self.block = block = Block(kind, outer)
        yield block
        self.block, block.is_open = outer, False

    def constant(self, values: Any, dtype: Any = None) -> Node:
        """A scalar if all the `values` have the same bits."""
        values = np.asarray(values, dtype).ravel()
        if values.size > 1:
            bits = values.view(f"u{values.itemsize}")
            values = values[:1] if bits[0] == bits[-1] and (bits == bits[0]).all() else values
        return self.table(values)

    def table(self, values: np.ndarray) -> Node:
        """A constant with every one of these `values`."""
        key = values.dtype, values.tobytes()
        if key not in self._nodes:
            values = np.frombuffer(key[1], values.dtype)
            op, attr = ("literal", values[0]) if values.size == 1 else ("data", values)
            node = self._nodes[key] = self.fresh(op, key[0], values.size, (), attr, self.root)
            if values.dtype.kind in "iu":
                node.span = int(values.min()), int(values.max())
            node.unsigned = values.dtype.kind == "f" and not np.signbit(values).any()
        return self._nodes[key]

    def read(self, source: Node, index: Index | int) -> Node:
        """`source[index]`. A scalar stands for any number of copies."""
        if source.size == 1:
            return source
        if (found := self._nodes.get((source, index))) is None:
            found = self._nodes[source, index] = self._read(source, index)
        return found

    def _read(self, source: Node, index: Index | int) -> Node:
        if source.op == "read":
            places = source.attr.places[index.places if isinstance(index, Index) else index]
            return self.read(
                source.args[0], self.layouts.index(places) if places.ndim else int(places)
            )
        if isinstance(index, Index) and index.covers(source.size):
            return source
        if source.op == "data":
            return self.constant(source.attr[index.places if isinstance(index, Index) else index])
        size = index.size if isinstance(index, Index) else 1
        read = self.fresh("read", source.dtype, size, (source,), index, source.block)
        read.span, read.unsigned = source.span, source.unsigned
        return read

    def fetch(self, source: Node, offset: Node, index: Index | int) -> Node:
        """`source[offset + index]`, which the caller keeps in range."""
        if source.size == 1:
            return source
        size = index.size if isinstance(index, Index) else offset.size
        fetched = self.node("fetch", source.dtype, size, (source, offset), index)
        fetched.span, fetched.unsigned = source.span, source.unsigned
        return fetched

    def assemble(
        self, size: int, pieces: Sequence[Piece], combine: str | None = None, fill: Any = None
    ) -> Node:
        """A buffer of `pieces`, which cover it or else `combine` with its `fill`."""
        key = size, tuple(pieces), combine, fill
        if key in self._nodes and self._nodes[key].block.is_open:
            return self._nodes[key]
        values = [piece.value for piece in pieces]
        dtype, home = values[0].dtype, self._home(values)

        def write(piece: Piece, combine: str | None, *after: Node) -> Node:
            attr = Write(piece.index, combine)
            return self.fresh("write", dtype, piece.size, (piece.value, *after), attr, home)

        first = [write(self.all_of(fill, size), None)] if combine else []
        writes = *first, *(write(piece, combine, *first) for piece in pieces)
        whole = self._nodes[key] = self.fresh("assemble", dtype, size, writes, None, home)
        whole.unsigned = all(each.args[0].unsigned for each in writes[len(first) :]) and (
            not first or fill.unsigned or combine == "max"
        )
        return whole

    def all_of(self, value: Node, size: int) -> Piece:
        """The piece that fills a buffer of this `size`."""
        if size not in self._ranges:
            self._ranges[size] = self.layouts.index(np.arange(size)) if size > 1 else 0
        return Piece(value, self._ranges[size])
