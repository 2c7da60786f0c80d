"""Merge the pairs of operations that a program has most often, as byte-pair encoding does.

A value that is read only once then stays in a register, and memory is what a tape waits for.
"""

from typing import NamedTuple

import numpy as np

from jaxip.tracing.tape.operations import CROWD, Operation, fused

MOST_OPERANDS = 5
NO_OPERATION = -1


class Effort(NamedTuple):
    """How much to merge. Each kind of pair is one more case for XLA to compile."""

    rounds: int
    pairs_per_round: int
    least_share: float
    """Of all operations, that a kind of pair must save."""


QUICK, THOROUGH = Effort(4, 6, 0.005), Effort(8, 12, 0.001)


class Nodes(NamedTuple):
    """The nodes that a program needs. The first is zero, which fills spare operands."""

    operations: list[Operation]
    kinds: np.ndarray
    """Positions in `operations`."""
    operands: np.ndarray
    blocks: np.ndarray


def fuse(nodes: Nodes, pinned: np.ndarray, effort: Effort) -> Nodes:
    """The same program, in which merged nodes have no operation. No `pinned` node is merged."""
    operations, kinds = list(nodes.operations), nodes.kinds.copy()
    operands = np.pad(nodes.operands, ((0, 0), (0, MOST_OPERANDS - nodes.operands.shape[1])))
    computing = kinds != NO_OPERATION
    if CROWD in operations:
        computing &= kinds != operations.index(CROWD)
    uses = np.bincount(np.append(operands, pinned), minlength=len(kinds))
    uses[pinned] += 1
    # Merged into another operation, a long one gains nothing, and can run several times slower.
    short = computing & ~np.array([each.long for each in operations])[kinds]
    # An edge leads from a node to an operand that nothing else reads.
    private = (short & (uses == 1))[operands] & computing[:, None]
    private &= nodes.blocks[operands] == nodes.blocks[:, None]
    _put_private_first(operations, kinds, operands, private)

    for _ in range(effort.rounds):
        outer, position = np.nonzero(private)
        inner = operands[outer, position]
        arities, count = np.array([each.arity for each in operations]), len(operations)
        fits = arities[kinds[outer]] + arities[kinds[inner]] <= MOST_OPERANDS + 1
        outer, position, inner = outer[fits], position[fits], inner[fits]
        pairs = (kinds[outer] * MOST_OPERANDS + position) * count + kinds[inner]
        frequencies, untouched = np.bincount(pairs), np.ones(len(kinds), bool)
        for pair in np.argsort(-frequencies, kind="stable")[: effort.pairs_per_round].tolist():
            these = np.flatnonzero(pairs == pair)
            hosts, guests = _disjoint(outer[these], inner[these], untouched)
            if len(hosts) < effort.least_share * np.count_nonzero(computing):
                continue
            (host, place), guest = divmod(pair // count, MOST_OPERANDS), pair % count
            for table in (operands, private):
                parts = (
                    table[hosts, :place],
                    table[guests, : arities[guest]],
                    table[hosts, place + 1 :],
                )
                table[hosts], table[guests] = np.hstack(parts)[:, :MOST_OPERANDS], 0
            kinds[hosts], kinds[guests] = len(operations), NO_OPERATION
            untouched[hosts] = untouched[guests] = False
            operations.append(fused(operations[host], place, operations[guest]))
    return Nodes(operations, kinds, operands, nodes.blocks)


def _put_private_first(
    operations: list[Operation], kinds: np.ndarray, operands: np.ndarray, private: np.ndarray
) -> None:
    """Give `a b + c` and `c + a b` one form."""
    commutes = np.array([each.commutes for each in operations] + [False])[kinds]
    ranks = np.where(private[:, :2], kinds[operands[:, :2]], NO_OPERATION)
    swapped = commutes & (ranks[:, 0] < ranks[:, 1])
    for table in (operands, private):
        table[swapped, :2] = table[swapped, 1::-1]


def _disjoint(
    hosts: np.ndarray, guests: np.ndarray, untouched: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The pairs that share no node with an earlier merge, or with each other."""
    free = untouched[hosts] & untouched[guests]
    hosts, guests = hosts[free], guests[free]
    is_host = np.zeros_like(untouched)
    is_host[hosts] = True
    return hosts[~is_host[guests]], guests[~is_host[guests]]
