"""Write a scheduled graph as IR."""

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from jaxip.compiler import ir, operations
from jaxip.compiler.graph import Block, Control, Kind, Node, Piece
from jaxip.compiler.ir import Address, Buffer, Space
from jaxip.compiler.layouts import Index
from jaxip.compiler.schedule import CONTROLS, Plan, source
from jaxip.compiler.storage import SECTION, Run, Storage, first_value, region

SHORTEST_INNER_LOOP = 4
WORTH_A_BRANCH = 4  # Entries.
Move = tuple[Buffer, Piece]


def emit(plan: Plan, inputs: Sequence[Node], outputs: Sequence[Node]) -> ir.Program:
    ending = outputs[0].attr.control if outputs else None
    emitter = _Emitter(plan, Storage(plan, ending))
    ports = [
        [emitter.buffers.setdefault(n, Buffer(space, n.dtype, n.size)) for n in nodes]
        for space, nodes in ((Space.INPUT, inputs), (Space.OUTPUT, outputs))
    ]
    emitter.block(plan.graph.root, ending)
    return ir.Program(ports[0], ports[1], emitter.code.body)


class _Emitter:
    def __init__(self, plan: Plan, storage: Storage) -> None:
        self.plan, self.storage, self.code = plan, storage, ir.Builder()
        self.buffers: dict[Node, Buffer] = {}
        self._regions: dict[Buffer, Block] = {}
        """Where a buffer was first filled. In a narrower region, stores to it are masked."""
        self._region = plan.graph.root
        self._counters: dict[Node, ir.Value] = {}
        self._tables: dict[Index, Buffer] = {}
        self._owners = {
            write: node
            for steps in plan.steps.values()
            for step in steps
            for node in step.nodes
            if node.op == "assemble"
            for write in node.args
        }
        self._rare = {
            node
            for block, steps in plan.steps.items()
            if block.kind is Kind.RARE
            for step in steps
            for node in step.nodes
        }
        # Of the section that is being written.
        self._values: dict[Any, ir.Value] = {}
        self._loops: list[ir.For] = []
        self._period, self._totals = 0, list[ir.Store]()

    def buffer(self, node: Node) -> Buffer:
        if node not in self.buffers:
            if node.op == "data":
                self.buffers[node] = Buffer(Space.CONSTANT, node.dtype, node.size, node.attr)
            elif node in self.storage.private and node not in self.storage.stored:
                self.buffers[node] = Buffer(Space.PRIVATE, node.dtype, 1)
            else:
                self.buffers[node] = Buffer(Space.WORK, node.dtype, node.size)
            self._regions[self.buffers[node]] = self._region
        return self.buffers[node]

    def block(self, block: Block, ending: Control | None) -> None:
        outer, self._region = self._region, region(block)
        for run in self.storage.runs[block]:
            if run.size:
                self._run(run)
            else:
                self._barrier(run.sections[0][0])
        cells = self.plan.cells[ending] if ending else []
        self._move([(self.buffer(cell), move) for cell in cells for move in cell.attr.moves])
        self._region = outer

    # Steps.

    def _run(self, run: Run) -> None:
        if run.size > 1 and len(run.sections) == 1:
            (nodes,) = run.sections
            indices = [a.attr for node in nodes for a in (node, *node.args) if a.op == "read"]
            indices += [node.attr.index for node in nodes if node.op == "write"]
            indices += [node.attr for node in nodes if node.op == "fetch"]
            with self._loop(run.size, indices):
                self._nodes(nodes)
            return
        loops = self.code.loop(0, run.size, True) if run.size > 1 else contextlib.nullcontext()
        with loops as loop:
            for nodes in run.sections:
                with self._section(loop):
                    self._nodes(nodes)

    @contextlib.contextmanager
    def _section(self, loop: ir.For | None = None) -> Iterator[None]:
        self._values, self._loops, self._period = {}, [loop] if loop else [], 0
        with self.code.section():
            yield

    @contextlib.contextmanager
    def _loop(self, size: int, indices: Sequence[Any]) -> Iterator[None]:
        """A section with one loop, or with two if that turns its tables into strides."""
        grids = [index.grid for index in set(indices) if isinstance(index, Index)]
        periods = collections.Counter(g.period for g in grids if g and g.period < size)
        period = max(periods, key=lambda each: (periods[each], each), default=size)
        period = period if period >= SHORTEST_INNER_LOOP else size
        with self._section(), contextlib.ExitStack() as outer:
            if period < size:
                self._loops.append(outer.enter_context(self.code.loop(0, size // period)))
            self._period, self._totals = period, []
            with self.code.loop(0, period, parallel=True) as loop:
                self._loops.append(loop)
                yield
            self.code.body += self._totals

    def _nodes(self, nodes: Sequence[Node]) -> None:
        stored, private = self.storage.stored, self.storage.private
        for node in nodes:
            if node.op == "write":
                target = self.buffer(self._owners[node])
                self._store(target, Piece(node.args[0], node.attr.index), node.attr.combine)
            elif node.op == "update":
                self._update_scalars(node)
            elif node.op != "assemble":
                value = self._values[node] = self._compute(node)
                if node in stored or node in private:
                    self.code.add(ir.Store(self._own_entry(node), value))

    def _compute(self, node: Node) -> ir.Value:
        if node.op == "fetch":
            return self.code.load(self._entry(self.buffer(node.args[0]), node.attr, node.args[1]))
        args = [self._value(arg) for arg in node.args]
        return (
            args[0] if node.op == "copy" else self.code.add(ir.Compute(node.dtype, node.op, args))
        )

    # Values and addresses.

    def _value(self, node: Node) -> ir.Value:
        if node not in self._values:
            if node.op == "literal":
                self._values[node] = ir.Literal(node.dtype, node.attr)
            elif node.op == "counter":
                self._values[node] = self._counters[node]
            else:
                self._values[node] = self.code.load(self._own_entry(node))
        return self._values[node]

    def _own_entry(self, node: Node) -> Address:
        if node.op == "read":
            return self._entry(self.buffer(node.args[0]), node.attr)
        buffer = self.buffer(node)
        return Address(buffer, 0, self._terms(1) if buffer.size > 1 else ())

    def _terms(self, inner: int, outer: int | None = None) -> tuple[tuple[ir.Value, int], ...]:
        strides = inner * self._period if outer is None else outer, inner
        pairs = zip(self._loops[::-1], strides[::-1], strict=False)
        return tuple([(loop.counter, stride) for loop, stride in pairs if stride])

    def _entry(self, buffer: Buffer, index: Index | int, offset: Node | None = None) -> Address:
        moved = ((self._value(offset), 1),) if offset else ()
        if not isinstance(index, Index):
            return Address(buffer, index, moved)
        grid = index.grid
        if grid and grid.period in (index.size, self._period):
            outer = grid.outer if grid.period < index.size else None
            return Address(buffer, grid.start, self._terms(grid.inner, outer) + moved)
        if index not in self._values:
            if index not in self._tables:
                places = index.places.astype("u2" if index.places.max() < 2**16 else "u4")
                self._tables[index] = Buffer(Space.CONSTANT, places.dtype, index.size, places)
            self._values[index] = self.code.load(Address(self._tables[index], 0, self._terms(1)))
        return Address(buffer, 0, ((self._values[index], 1), *moved))

    def _store(self, buffer: Buffer, piece: Piece, combine: str | None = None) -> None:
        value, address = self._value(piece.value), self._entry(buffer, piece.index, piece.offset)
        masked = self._regions.get(buffer, self._region) is not self._region
        guard = self._value(piece.guard) if piece.guard else None
        store = ir.Store(address, value, combine, masked, guard)
        outer = [loop.counter for loop in self._loops[:-1]]
        if (
            combine
            and self._period
            and not piece.guard
            and all(t in outer for t, _ in address.terms)
        ):
            dtype, op = value.dtype, combine.removesuffix("_unsigned")
            start = ir.Literal(dtype, operations.neutral(op, dtype) if op == combine else 0)
            store.value = ir.Accumulator(dtype, combine, start, value)
            self._loops[-1].accumulators.append(store.value)
            self._totals.append(store)
        else:
            self.code.add(store)

    # Buffers that change.

    def _start(self, nodes: Sequence[Node]) -> None:
        """Give each a buffer that holds its first value."""
        moves = []
        for node in nodes:
            old = self.storage.inherited.get(node)
            # A kernel's stores are never masked.
            if old and (node.op != "kernel" or self._regions[self.buffer(old)] is self._region):
                self.buffers[node] = self.buffer(old)
            elif first := first_value(node):
                moves.append((self.buffer(node), self.plan.graph.all_of(first, node.size)))
            self.buffer(node)
        self._copy(moves)

    def _update_scalars(self, node: Node) -> None:
        pieces, combine = node.attr
        for each in node.args[1:]:
            self._value(each)
        context = self._values, self._loops, self._period
        self._start([node])
        self._values, self._loops, self._period = context
        for piece in pieces:
            self._store(self.buffer(node), piece, combine)

    def _barrier(self, node: Node) -> None:
        if node.op == "result":
            self.buffers[node] = self.buffer(node.args[1])
        elif node.op in CONTROLS:
            self._control(node.op, node.attr)
        elif node.op == "call":
            replies = list(map(self.buffer, self.plan.graph.replies[node]))
            self.code.add(ir.Call(node.attr, list(map(self.buffer, node.args)), replies))
        elif node.op == "kernel":
            self._start([node])
            with self.code.section():
                node.attr.emit(self.code, self.buffer(node), list(map(self._table, node.args)))
        else:
            self._start([node])
            for piece in node.attr[0]:
                self._copy([(self.buffer(node), piece)], node.attr[1])

    def _table(self, node: Node) -> Buffer:
        if node.op == "literal":
            return Buffer(Space.CONSTANT, node.dtype, 1, node.attr[None])
        return self.buffer(node)

    def _control(self, op: str, control: Control) -> None:
        code, (first, *rest) = self.code, control.blocks
        self._start(self.plan.cells[control])
        if op == "for":
            counter: Any = control.counter
            with code.loop(0, counter.span[1] + 1) as loop:
                self._counters[counter] = loop.counter
                self.block(first, control)
            return
        bodies: list[list[ir.Statement]] = [[], []]
        with code.into(bodies[0]):
            self.block(first, None if rest else control)
        where = self._flag(control.flag)
        for block in rest:
            with code.into(bodies[1]):
                self.block(block, control)
        if rest:
            code.add(ir.While(bodies[0], where, bodies[1]))
        else:
            code.add(ir.If(where, bodies[0], control.share))

    def _move(self, moves: list[Move]) -> None:
        """Store all at once: nothing is overwritten before the moves that read it."""
        moves = [move for move in moves if not self._is_in_place(*move)]
        aside: dict[Node, Buffer] = {}
        while moves:
            read = {self.buffers.get(source(n)) for _, piece in moves for n in piece.nodes}
            ready = [move for move in moves if move[0] not in read]
            if not ready:
                aside |= self._set_aside(moves[0][0], moves)
            self._copy_if_wanted(ready)
            moves = [move for move in moves if move[0] in read]
        self.buffers.update(aside)

    def _copy_if_wanted(self, moves: list[Move]) -> None:
        """Moves with one guard share a branch, if they are worth it."""
        by_guard, rest = collections.defaultdict(list), []
        for buffer, piece in moves:
            by_guard[piece.guard].append((buffer, piece))
        for guard, group in by_guard.items():
            if guard is None or sum(piece.size for _, piece in group) < WORTH_A_BRANCH:
                rest += group
                continue
            outer, self._region = self._region, Block(Kind.RARE, self._region)
            rare = any(source(piece.value) in self._rare for _, piece in group)
            branch = ir.If(self._flag(guard), [], ir.RARELY if rare else 1.0)
            with self.code.into(self.code.add(branch).body):
                self._copy([(buffer, piece._replace(guard=None)) for buffer, piece in group])
            self._region = outer
        self._copy(rest)

    def _flag(self, flag: Any) -> Address:
        return Address(self._table(source(flag)), flag.attr if flag.op == "read" else 0)

    def _set_aside(self, buffer: Buffer, moves: list[Move]) -> dict[Node, Buffer]:
        """Have the `moves` read a copy of `buffer`. The result undoes that."""
        sources = [source(node) for _, piece in moves for node in piece.nodes]
        readers = [node for node in sources if self.buffers.get(node) is buffer]
        copy = Buffer(Space.WORK, buffer.dtype, buffer.size)
        self._copy([(copy, self.plan.graph.all_of(readers[0], buffer.size))])
        self.buffers.update(dict.fromkeys(readers, copy))
        return dict.fromkeys(readers, buffer)

    def _is_in_place(self, buffer: Buffer, piece: Piece) -> bool:
        node = piece.value
        if self.buffers.get(source(node)) is not buffer or piece.offset:
            return False
        whole = self.plan.graph.all_of(node, buffer.size).index
        return piece.index == (node.attr if node.op == "read" else whole)

    def _copy(self, moves: Sequence[Move], combine: str | None = None) -> None:
        by_size = collections.defaultdict(list)
        for move in moves:
            by_size[move[1].size].append(move)
        for size, group in by_size.items():
            for first in range(0, len(group), SECTION // 2):
                part = group[first : first + SECTION // 2]
                indices = [piece.index for _, piece in part]
                indices += [piece.value.attr for _, piece in part if piece.value.op == "read"]
                with self._loop(size, indices) if size > 1 else self._section():
                    for buffer, piece in part:
                        self._store(buffer, piece, combine)
