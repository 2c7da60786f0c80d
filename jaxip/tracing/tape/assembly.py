"""Turn a listing into a table of steps, and give each value a place in memory.

Memory comes in *groups* of a few rows, and a row holds one scalar for all instances. A step does
one kind of operation for each row of a group.
"""

from typing import NamedTuple

import numpy as np

from jaxip.tracing.tape import ordering
from jaxip.tracing.tape.fusion import Nodes
from jaxip.tracing.tape.listing import Listing
from jaxip.tracing.tape.operations import SELECT, Operation

NO_ROW = -1


class Tape(NamedTuple):
    operations: list[Operation]
    kinds: np.ndarray
    """Per step, the position of its operation."""
    targets: np.ndarray
    """Per step, the first row that it writes."""
    sources: np.ndarray
    """Per step, operand and turn, the row that it reads."""
    blocks: np.ndarray
    """Per block: its first step, its end, its test's row, and the block to go to if that fails."""
    constants: np.ndarray
    """The first rows, which begin with zero and one."""
    inputs: slice
    outputs: slice
    rows: int


def assemble(listing: Listing, group: int) -> Tape:
    nodes = listing.nodes
    rows, fixed = _fixed_rows(listing, group)
    computing = ordering.depth_first(nodes)[:, None] if group == 1 else ordering.pack(nodes, group)
    written, storing = (
        np.concatenate([_grouped(store[side], group) for store in listing.stores])
        for side in (0, 1)
    )
    changing = np.any(nodes.operands[storing, 1:3] != written[..., None], axis=(1, 2))
    steps = np.concatenate([computing, storing[changing]])
    targets = np.concatenate([np.zeros(len(computing), int), rows[written[changing, 0]]])

    # The stores of a block come after its operations.
    sequence = np.argsort(nodes.blocks[steps[:, 0]], kind="stable")
    steps, targets, temporary = steps[sequence], targets[sequence], sequence < len(computing)
    ends = np.searchsorted(nodes.blocks[steps[:, 0]], np.arange(len(listing.tests)), "right")
    starts = np.append(0, ends[:-1])
    closing = (listing.tests == 0) & (listing.targets <= np.arange(len(ends)))
    loops = list(zip(starts[listing.targets[closing]], ends[closing], strict=True))

    last_reads = _last_reads(nodes, steps, temporary, (listing.tests, ends), loops)
    groups, total = _allocate(last_reads, np.flatnonzero(temporary))
    targets[temporary] = fixed + group * groups
    rows[steps[temporary]], rows[0] = targets[temporary, None] + np.arange(group), 0

    kinds = np.where(temporary, nodes.kinds[steps[:, 0]], nodes.operations.index(SELECT))
    used, kinds = np.unique(kinds, return_inverse=True)
    inputs, outputs = (
        slice(rows[c[0]], rows[c[-1]] + 1) for c in (listing.inputs, listing.outputs)
    )
    return Tape(
        [nodes.operations[kind] for kind in used],
        kinds,
        targets,
        rows[nodes.operands[steps]].transpose(0, 2, 1),
        np.stack([starts, ends, rows[listing.tests], listing.targets], axis=1),
        listing.constants,
        inputs,
        outputs,
        fixed + group * total,
    )


def _fixed_rows(listing: Listing, group: int) -> tuple[np.ndarray, int]:
    """The rows of the constants and the cells, and where they end. Each set begins a group."""
    rows, end = np.full(len(listing.nodes.kinds), NO_ROW, np.int32), 0
    for numbers in (
        np.arange(len(listing.constants)),
        listing.inputs,
        *(c for c, _ in listing.stores),
    ):
        if numbers.size and rows[numbers[0]] == NO_ROW:
            rows[numbers], end = end + np.arange(numbers.size), end + _grouped(numbers, group).size
    return rows, end


def _grouped(numbers: np.ndarray, group: int) -> np.ndarray:
    return np.pad(numbers, (0, -numbers.size % group)).reshape(-1, group)


def _last_reads(
    nodes: Nodes,
    steps: np.ndarray,
    temporary: np.ndarray,
    tests: tuple[np.ndarray, np.ndarray],
    loops: list[tuple[int, int]],
) -> np.ndarray:
    """Per step, the step from which on nothing needs its results."""
    count = len(steps)
    made_in = np.full(len(nodes.kinds), count)
    made_in[steps[temporary]] = np.flatnonzero(temporary)[:, None]
    made_in[0] = count
    last = np.zeros(count + 1, int)
    read = made_in[nodes.operands[steps]].reshape(count, -1)
    np.maximum.at(last, read.ravel(), np.repeat(np.arange(count), read.shape[1]))
    np.maximum.at(last, made_in[tests[0]], tests[1])
    for first, end in loops:
        # A loop reads on every trip what was made before it.
        before = last[:first]
        before[(before >= first) & (before < end)] = end
    return last[:count]


def _allocate(last_reads: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, int]:
    """A group for each of `steps`, and how many there are. The last freed is still in the cache."""
    by_end = np.argsort(last_reads[steps], kind="stable")
    freed_before = np.searchsorted(last_reads[steps][by_end], steps, "right").tolist()
    groups: list[int] = []
    free, ending, done, total = [], by_end.tolist(), 0, 0
    for upto in freed_before:
        free += [groups[index] for index in ending[done:upto]]
        done = upto
        if not free:
            free, total = [total], total + 1
        groups.append(free.pop())
    return np.array(groups, int), total
