"""Take apart the selections that end a loop's trip, so that what stays the same is not stored.

A state that passes many conditions is a tree of selections, most of whose leaves are the old
state or belong to a rare branch. Each of the others becomes one move, under a guard.
"""

import functools

from jaxip.compiler.arrays import Arrays
from jaxip.compiler.graph import Kind, Node, Piece

DEEPEST = 6  # Selections within each other.
Path = list[tuple[Node, bool]]  # Flags, and whether each must hold.
Leaf = tuple[Node, Path]  # A value, and what chooses it.


def moves(graph: Arrays, cell: Node, piece: Piece) -> list[Piece]:
    """Moves that store `piece` in `cell`. At most one of their guards holds."""
    old = graph.read(cell, piece.index)
    guards: dict[Node, Node] = {}
    for leaf, path in _leaves(graph, piece.value, old, DEEPEST):
        # Most cells pass the same conditions.
        guard = graph.once((graph.block, *path), functools.partial(_all, graph, path))
        guards[leaf] = graph.apply("or", guard, guards.get(leaf, guard))
    found = [
        Piece(leaf, piece.index, guard=None if guard.op == "literal" else guard)
        for leaf, guard in guards.items()
        if leaf is not old and (guard.op != "literal" or guard.attr)
    ]
    # This one stores nothing, but keeps others from taking the cell's buffer over.
    return found + [Piece(old, piece.index)] * (old in guards)


def _all(graph: Arrays, path: Path) -> Node:
    guard = graph.constant(True)
    for flag, holds in path:
        guard = graph.apply("and", guard, flag if holds else graph.apply("not", flag))
    return guard


def _leaves(graph: Arrays, value: Node, old: Node, depth: int) -> list[Leaf]:
    whole = value.args[0] if value.op == "read" else value
    if not depth or whole.op != "select" or whole.args[0].size > 1:
        return [(value, [])]
    if whole.block.kind is Kind.RARE and not whole.block.is_open:
        return [(value, [])]  # What a rare branch selects costs nothing on other trips.
    flag, *arms = whole.args
    arms = arms if whole is value else [graph.read(arm, value.attr) for arm in arms]
    found = [
        (leaf, [(flag, holds), *path])
        for arm, holds in zip(arms, (True, False), strict=True)
        for leaf, path in _leaves(graph, arm, old, depth - 1)
    ]
    rare = any(each in graph.branch_flags for _, path in found for each, _ in path)
    return found if rare or any(leaf is old for leaf, _ in found) else [(value, [])]
