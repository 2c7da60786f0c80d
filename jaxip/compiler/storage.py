"""Cut the steps into sections, and decide which nodes need a buffer, and which can share one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxip.compiler.graph import Block, Control, Kind, Node
from jaxip.compiler.schedule import CONTROLS, Plan, Step, is_fusible, is_within, source

SECTION = 200  # Nodes. The time to compile a straight run of code grows faster than its length.


class Run(NamedTuple):
    """A step in sections. A barrier has the size zero."""

    size: int
    sections: list[list[Node]]


def is_scalar_update(node: Node) -> bool:
    return node.op == "update" and all(piece.size == 1 for piece in node.attr[0])


def first_value(node: Node) -> Node | None:
    """What a buffer that is changed in place starts with."""
    if node.op == "cell":
        return node.attr.first
    return node.args[0] if node.op == "update" or node.attr.in_place else None


def region(block: Any) -> Block:
    """The innermost block around this one that only some instances enter."""
    while block.kind is Kind.LOOP:
        block = block.parent
    return block


class Storage:
    """Walks the plan in the order in which it runs."""

    def __init__(self, plan: Plan, outputs: Control | None) -> None:
        self.plan = plan
        self.runs: dict[Block, list[Run]] = {}
        self.stored: set[Node] = set()
        """The nodes that are read outside their loop."""
        self.private: set[Node] = set()
        """Those that are read in another section of it."""
        self._homes: dict[Node, tuple[Run, list[Node]]] = {}
        self._last_reads: dict[Node, int] = {}
        self._changes: list[tuple[Node, Block, int]] = []
        self._time = 0
        self._block(plan.graph.root, outputs)
        self.inherited = dict(self._inheritances())
        """For a node that is changed in place: the dead one whose buffer it takes over."""

    def _block(self, block: Block, ending: Control | None) -> None:
        self.runs[block] = _cut(self.plan.steps[block])
        for run in self.runs[block]:
            for section in run.sections:
                for node in section:
                    self._node(node, run, section)
        for cell in self.plan.cells[ending] if ending else ():
            for move in cell.attr.moves:
                self._read(*move.nodes)

    def _read(self, *nodes: Node | None) -> None:
        self._time += 1
        for node in filter(None, nodes):
            self.stored.add(source(node))
            self._last_reads[source(node)] = self._time

    def _node(self, node: Node, run: Run, section: list[Node]) -> None:
        if node.op in CONTROLS:
            return self._control(node)
        if node.op == "result":
            return None if node.args[1].op == "cell" else self._read(node.args[1])
        self._time += 1
        for position, arg in enumerate(node.args):
            origin = source(arg)
            own_run, own_section = self._homes.get(origin, (None, None))
            self._last_reads[origin] = self._time
            if own_run is not run or not is_fusible(node, position) and arg.size * run.size != 1:
                self.stored.add(origin)
            elif own_section is not section:
                (self.private if run.size > 1 else self.stored).add(origin)
        self._homes[node] = run, section
        self.stored.update(node.args[:1] if node.op == "update" else ())
        if node.op in ("kernel", "update") and first_value(node) not in node.args[1:]:
            self._changes.append((node, node.block, self._time))

    def _control(self, node: Node) -> None:
        control, cells = node.attr, self.plan.cells[node.attr]
        self._read(*(cell.attr.first for cell in cells), control.flag if node.op == "if" else None)
        entered = self._time
        for block in control.blocks:
            self._block(block, control if block is control.blocks[-1] else None)
            if node.op == "while" and block is control.blocks[0]:
                self._read(control.flag)
        self._changes += [(cell, node.block, entered) for cell in cells]

    def _inheritances(self) -> Iterator[tuple[Node, Node]]:
        taken = set()
        for node, block, time in self._changes:
            first = first_value(node)
            owner = node.attr.control if node.op == "cell" else node
            if first is None or first.size != node.size or (first, owner) in taken:
                continue
            if first.op in ("data", "input", "literal", "read", "counter"):
                continue
            # On a later trip of a loop, a value from outside it is needed again. And the head of
            # a `while` runs again for the instances that are done.
            in_head = first.op == "cell" and first.attr.control.node.op == "while"
            in_head = in_head and not is_within(block, first.attr.control.blocks[-1])
            if first.block.loop is block.loop and not in_head and self._last_reads[first] <= time:
                taken.add((first, owner))
                yield node, first


def _cut(steps: list[Step]) -> list[Run]:
    """Scalars that follow each other make one run, with the updates among them."""
    merged: list[Step] = []
    for size, nodes in steps:
        size = 1 if is_scalar_update(nodes[0]) else size
        if size == 1 and merged and merged[-1].size == 1:
            merged[-1].nodes.extend(nodes)
        else:
            merged.append(Step(size, list(nodes)))
    runs = []
    for size, nodes in merged:
        length = -(-len(nodes) // -(-len(nodes) // SECTION))
        runs.append(Run(size, [nodes[i : i + length] for i in range(0, len(nodes), length)]))
    return runs
