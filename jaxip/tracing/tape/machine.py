"""The XLA loop that runs a tape. Its size does not depend on the tape's length."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.tracing import kernels
from jaxip.tracing.indexed import Index
from jaxip.tracing.loops import varying, while_loop
from jaxip.tracing.tape.assembly import Tape, assemble
from jaxip.tracing.tape.listing import Listing
from jaxip.tracing.tape.operations import SELECT, Operation

NARROW, WIDE = 32, 128  # Instances side by side. A step computes `WIDE` numbers.
MOST_FOR_NARROW = 512  # Instances.
LONGEST_WIDE = 25_000  # Operations.
FEW_INSTANCES = 4  # Up to this many go one after another,
SINGLE_GROUP, SHORT_GROUP = 16, 4  # with this many operations per step of a long and a short tape.
HEADER = 3  # Before a step's sources: where the next begins, its operation and its target.
BALLAST = 4  # Pairs of operations.
KEEPS_BALLAST = jax.__version_info__ < (0, 11)  # With later versions it has no effect,
LEAST_WEIGHT = 4  # and operands and idle multiplications must add up to this instead.
WINDOWS = lax.GatherDimensionNumbers((1,), (), (0,))


class Machine(NamedTuple):
    """A tape for `width` instances side by side. Its memory is a vector of rows end to end."""

    tape: Tape
    width: int
    dtype: Any

    @classmethod
    def of(cls, listing: Listing, instances: int, dtype: Any) -> "Machine":
        """The machine that suits so many instances. A wide one must still fit into the cache."""
        width = NARROW if instances <= MOST_FOR_NARROW or listing.size > LONGEST_WIDE else WIDE
        group = WIDE // width
        if instances <= FEW_INSTANCES:
            width, group = 1, SINGLE_GROUP if listing.size > LONGEST_WIDE else SHORT_GROUP
        return cls(assemble(listing, group), width, dtype)

    @property
    def rows(self) -> int:
        """For one instance a power of two, so that a mask can replace XLA's check of each place."""
        return 1 << self.tape.rows.bit_length() if self.width == 1 else self.tape.rows

    def blank(self) -> Array:
        # The barrier keeps XLA from folding the memory into a constant.
        constants = lax.optimization_barrier(jnp.asarray(self.tape.constants, self.dtype))
        rows = jnp.pad(constants, (0, self.rows - constants.size))
        return varying(jnp.repeat(rows, self.width))

    def run(self, memory: Array, inputs: Array) -> tuple[Array, Array]:
        """The memory after one run, and the outputs. Both these and `inputs` have a row each."""
        tape, width = self.tape, self.width
        memory = lax.dynamic_update_slice_in_dim(
            memory, inputs.ravel(), tape.inputs.start * width, 0
        )
        tables = lax.optimization_barrier(self._tables())
        memory = kernels.as_one(lambda: self._execute(memory, *tables))
        outputs = memory[tape.outputs.start * width : tape.outputs.stop * width]
        return memory, outputs.reshape(-1, width)

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps end to end, each with only the sources that it reads, and the blocks."""
        tape, width = self.tape, self.width
        arities = np.array([each.arity for each in tape.operations])[tape.kinds]
        lengths = HEADER + arities * tape.sources.shape[-1]
        starts = np.append(0, np.cumsum(lengths))
        places = np.column_stack([tape.targets, tape.sources.reshape(len(lengths), -1)]) * width
        steps = np.column_stack([starts[1:], tape.kinds, places])
        steps = steps[np.arange(steps.shape[1]) < lengths[:, None]]
        blocks = np.hstack([starts[tape.blocks[:, :2]], tape.blocks[:, 2:] * [width, 1]])
        return steps.astype(Index), blocks.ravel().astype(Index)

    def _execute(self, memory: Array, steps: Array, blocks: Array) -> Array:
        # A zero and a one that no compiler can see through.
        neutral = memory[0], memory[self.width]
        cases = [functools.partial(self._compute, each) for each in self.tape.operations]

        count, columns = self.tape.blocks.shape

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, memory = carry
            end, kind, target = (_entries(steps, start + Index(i), 1)[0] for i in range(HEADER))
            rows = lax.switch(kind.astype(np.int32), cases, memory, steps, start, neutral)
            # Flat, the copy is long enough to be vectorised.
            return end, lax.dynamic_update_slice_in_dim(memory, rows.ravel(), target, 0)

        def block(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            number, memory = carry
            first, end, test, target = _entries(blocks, number * Index(columns), columns)
            _, memory = while_loop(lambda carry: carry[0] < end, step, (first, memory))
            passed = jnp.any(lax.dynamic_slice_in_dim(memory, test, self.width) != 0)
            return jnp.where(passed, number + 1, target), memory

        first: tuple[Any, Array] = Index(0), memory
        # The tape jumps back only as the loops of its function do.
        return while_loop(lambda carry: carry[0] < count, block, first)[1]

    def _compute(
        self, operation: Operation, memory: Array, steps: Array, start: Array, neutral: Any
    ) -> Array:
        group = self.tape.sources.shape[-1]

        def operand(position: int) -> Array:
            places = _entries(steps, start + Index(HEADER + position * group), group)
            places = places & Index(self.rows - 1) if self.width == 1 else places
            return lax.gather(
                memory, places[:, None], WINDOWS, (self.width,), mode="promise_in_bounds"
            )

        operands, (zero, one) = list(map(operand, range(operation.arity))), neutral
        if self.width > 1 and SELECT.name in operation.name:
            # LLVM would turn a choice between two loads into a load of one entry at a time.
            operands[1::2] = [rows * one for rows in operands[1::2]]
        rows = operation.run(*operands)
        if self.width != NARROW:
            return rows
        # LLVM would unroll a narrow loop that is light, and then not vectorise it.
        if KEEPS_BALLAST:
            return _with_ballast(rows)
        for _ in range(LEAST_WEIGHT - operation.arity):
            rows = rows * one - zero
        return rows


def _with_ballast(rows: Array) -> Array:
    """`rows`, with work on positions alone, which folds away once the loop is vectorised."""
    position = lax.broadcasted_iota(rows.dtype, rows.shape, 1)
    for _ in range(BALLAST):
        position = lax.abs(position - 0.5)
    return lax.select(position < NARROW, rows, position)


def _entries(table: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice(table, (first,), (count,))
