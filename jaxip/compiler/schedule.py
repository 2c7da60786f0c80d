"""Drop what is dead, move the rest into the branch that needs it, and fuse vectors into loops."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxip.compiler.graph import CONSTANTS, Block, Control, Graph, Node

GIVEN = frozenset([*CONSTANTS, "input"])
CONTROLS = frozenset(["for", "if", "while"])
BARRIERS = CONTROLS | {"call", "kernel", "update"}  # Nothing is fused across these.
SILENT = frozenset(["cell", "counter", "output", "reply", "result"])  # Another node computes them.
PLACED = CONTROLS | SILENT | {"any", "call"}  # These stay in their block.
# By the side on which the product stands.
CONTRACTIONS = {"add": ("mul_add", "mul_add"), "sub": ("mul_sub", "sub_mul")}


class Step(NamedTuple):
    """Nodes of one size in order, which are one loop unless they are scalars. Or one barrier."""

    size: int
    nodes: list[Node]


class Plan(NamedTuple):
    graph: Graph
    steps: dict[Block, list[Step]]
    cells: dict[Control, list[Node]]


def source(node: Node) -> Node:
    return node.args[0] if node.op == "read" else node


def is_fusible(node: Node, position: int) -> bool:
    """Whether a loop that computes this operand can hand it to the node, entry by entry."""
    arg = node.args[position]
    indexed = position == {"fetch": 0, "write": 1}.get(node.op)
    return not indexed and arg.size == node.size and arg.op not in ("read", "assemble")


def trips(node: Node) -> int:
    return 1 if node.op == "assemble" else node.size


def plan(graph: Graph, outputs: Sequence[Node]) -> Plan:
    nodes = _live([*outputs, *graph.effects])
    _sink(nodes)
    nodes = _contracted(nodes)
    members, cells = collections.defaultdict(list), collections.defaultdict(list)
    for node in nodes:
        if node.op in ("cell", "output"):
            cells[node.attr.control].append(node)
        if node.op not in SILENT or node.op == "result":
            members[node.block].append(node)
    steps = {block: list(_steps(own)) for block, own in members.items()}
    return Plan(graph, collections.defaultdict(list, steps), cells)


def _outer_uses(node: Node) -> Iterator[tuple[Any, Any]]:
    """What a cell or a control reads apart from its operands, and in which block."""
    if node.op in ("cell", "output"):
        control = node.attr.control
        if node.attr.first:
            yield node.attr.first, control.node.block
        if control.node:
            yield control.node, control.node.block
        for move in node.attr.moves:
            yield from ((each, control.blocks[-1]) for each in move.nodes)
    elif node.op in CONTROLS and node.attr.flag:
        yield node.attr.flag, node.attr.blocks[0] if node.op == "while" else node.block


def _live(outputs: Sequence[Node]) -> list[Node]:
    seen, pending = set(outputs), list(outputs)
    while pending:
        node = pending.pop()
        needs = (
            [*node.args, *(use for use, _ in _outer_uses(node))] if node.op in PLACED else node.args
        )
        for need in (*needs, node.block.control) if node.block.control else needs:
            if need not in seen:
                seen.add(need)
                pending.append(need)
    computed = [node for node in seen if node.op not in GIVEN and node.op != "read"]
    return sorted(computed, key=lambda node: node.number)


def _sink(nodes: Sequence[Node]) -> None:
    """Move each node to the innermost block around all its uses, but into no loop."""
    around: dict[Node, Any] = {}

    def use(node: Node, block: Any) -> None:
        node = source(node)
        other = around.get(node, block)
        while other is not block:
            block, other = (
                (block.parent, other) if block.depth > other.depth else (block, other.parent)
            )
        around[node] = block

    for node in nodes:
        for used, block in _outer_uses(node) if node.op in PLACED else ():
            use(used, block)
    for node in reversed(nodes):
        if node.op not in PLACED:
            block = around[node]
            if not is_within(block, node.block):
                block = node.block  # It is read after its branch.
            while block.loop is not node.block.loop:
                block = block.loop.parent
            node.block = block
        for arg in node.args:
            use(arg, arg.block if node.op == "result" else node.block)
        if node.op == "assemble":  # Its writes follow it, wherever they were made.
            for write in node.args:
                write.block = node.block


def _contracted(nodes: Sequence[Node]) -> list[Node]:
    """Merge each product that only a sum reads into it, so that all back ends round alike."""
    reads = collections.Counter([source(arg) for node in nodes for arg in node.args])
    reads.update(source(use) for node in nodes if node.op in PLACED for use, _ in _outer_uses(node))
    merged = set()
    for node in nodes:
        if node.op in CONTRACTIONS and node.dtype.kind == "f":
            for side, product in enumerate(node.args):
                beside = product.size == node.size and product.block is node.block
                if product.op == "mul" and beside and reads[product] == 1:
                    node.op = CONTRACTIONS[node.op][side]
                    node.args = *product.args, node.args[1 - side]
                    merged.add(product)
                    break
    return [node for node in nodes if node not in merged]


def is_within(block: Any, outer: Block) -> bool:
    while block.depth > outer.depth:
        block = block.parent
    return block is outer


def _steps(nodes: list[Node]) -> Iterator[Step]:
    between: list[Node] = []
    for node in nodes:
        if node.op in BARRIERS or node.op == "result":
            yield from _fused(between)
            yield Step(0, [node])
            between = []
        else:
            between.append(node)
    yield from _fused(between)


def _fused(nodes: list[Node]) -> Iterator[Step]:
    """Give each node a level: even for scalars and odd for vectors. A level and a size is a step.

    Each goes first as early as it can, and then as late as its readers allow, so that it shares
    their loop and need not be stored.
    """
    levels: dict[Node, int] = {}
    operands: dict[Node, list[tuple[Node, bool]]] = {}
    for node in nodes:
        level, is_vector = 0, trips(node) > 1
        operands[node] = own = []
        for position, arg in enumerate(node.args):
            if (origin := source(arg)) in levels:
                together = is_fusible(node, position) if is_vector else trips(origin) == 1
                own.append((origin, together))
                level = max(level, levels[origin] + (not together))
        levels[node] = level + (level % 2 != is_vector)

    latest: dict[Node, int] = {}
    for node in reversed(nodes):
        if node in latest:
            levels[node] = latest[node] - (latest[node] - levels[node]) % 2
        for origin, together in operands[node]:
            limit = levels[node] - (not together)
            latest[origin] = min(limit, latest.get(origin, limit))

    groups = collections.defaultdict(list)
    for node in nodes:
        groups[levels[node], trips(node)].append(node)
    for (_, size), group in sorted(groups.items()):
        yield Step(size, _depth_first(group, operands))


def _depth_first(nodes: list[Node], operands: dict[Node, list[tuple[Node, bool]]]) -> list[Node]:
    """Each result right after what it needs, so that few values wait in registers."""
    waiting, order = set(nodes), []
    needed = {origin for node in nodes for origin, _ in operands[node]}
    for last in (node for node in nodes if node not in needed):
        stack = [(last, iter(operands[last]))]
        while stack:
            node, rest = stack[-1]
            for origin, _ in rest:
                if origin in waiting:
                    waiting.remove(origin)
                    stack.append((origin, iter(operands[origin])))
                    break
            else:
                order.append(stack.pop()[0])
    return order
