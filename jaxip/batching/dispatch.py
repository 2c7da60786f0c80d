"""Run a routine as one primitive, which gathers every `vmap` around it into one batch.

How to run it is chosen only when it is lowered, and the platform and the batch are known.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxip.batching import slots
from jaxip.batching.crews import Compiled, Crew, OneByOne, Taped
from jaxip.batching.slots import Extras, Grid
from jaxip.tracing import kernels, short_sums
from jaxip.tracing.arrays import PyTree, in_full_precision
from jaxip.tracing.loops import varying
from jaxip.tracing.routine import Routine
from jaxip.tracing.shards import reshaped
from jaxip.tracing.staging import uncollected
from jaxip.tracing.tape import recording
from jaxip.tracing.tape.machine import Machine

CPU_WORKING_SET = 2**15  # Matrix entries over all slots, which should stay in one core's cache.
CPU_SLOTS = (8, 256)
ACCELERATOR_WORKING_SET = 2**25
ACCELERATOR_SLOTS = (8, 2**16)
NO_EXTRAS = Extras()

_run = Primitive("routine")
_run.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Runner:
    """How to run the routines of one solve."""

    entries: int
    """About how many numbers an instance works on."""
    calls_library: bool
    """Whether LAPACK factors its matrices, which it does one by one."""
    one_kernel: bool = False
    """Whether a single instance is worth compiling, which for a small one beats a tape."""

    def width(self, total: int, on_cpu: bool) -> int:
        """How many instances XLA's kernels should work on at once."""
        fewest, most = CPU_SLOTS if on_cpu else ACCELERATOR_SLOTS
        fitting = (CPU_WORKING_SET if on_cpu else ACCELERATOR_WORKING_SET) // self.entries
        return max(1, min(total, most, max(fewest, fitting // fewest * fewest)))

    def call(self, function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
        """`function(inputs)`, which must close over no traced value. It has no derivative."""
        inputs = varying(inputs)
        once = dataclasses.replace(self, one_kernel=False)
        return once.run(Routine.of_function(function, inputs), inputs)

    def run(
        self, routine: Routine, inputs: PyTree, batched: PyTree = None, extras: Extras = NO_EXTRAS
    ) -> PyTree:
        """The routine's result. `batched` flags the inputs that lead with a batch axis."""
        leaves, flags = varying(jax.tree.leaves(inputs)), jax.tree.leaves(batched)
        grid = Grid((), ((),) * len(leaves))
        if flags:
            grid = Grid((len(leaves[flags.index(True)]),), tuple((flag,) for flag in flags))
        if extras.deadline:
            routine = dataclasses.replace(routine, stepwise=True)
        # The primitive has no effects, so JAX would drop the calls to the host. Nor has it a count.
        if routine.has_effects or any(extra is not None for extra in extras):
            on_cpu = jax.default_backend() == "cpu"
            outputs = _expand(
                on_cpu, *leaves, routine=routine, runner=self, grid=grid, extras=extras
            )
        else:
            outputs = _run.bind(*leaves, routine=routine, runner=self, grid=grid)
        return jax.tree.unflatten(routine.result, outputs)


@uncollected()
@in_full_precision
def _expand(
    on_cpu: bool,
    *inputs: Array,
    routine: Routine,
    runner: Runner,
    grid: Grid,
    extras: Extras = NO_EXTRAS,
) -> Sequence[Array]:
    alone = not (grid.sizes or routine.stepwise)
    if on_cpu and runner.one_kernel and alone:
        start, running, advance, finish = map(short_sums.spelled_out, routine.parts)
        spelled = Routine(start, running, advance, finish, routine.result)
        return kernels.as_one(lambda: spelled.run(inputs))
    listing = recording.record(routine, grid.total) if on_cpu and grid.total else None
    if listing is None and alone:
        return routine.run(inputs)
    crew: Crew = Compiled(routine, runner.width(grid.total, on_cpu), on_cpu)
    if on_cpu and runner.calls_library and not routine.stepwise:
        crew = OneByOne(routine)
    if listing is not None:
        crew = Taped(routine, Machine.of(listing, grid.total, recording.precision(routine)))
    return slots.run_one(crew, inputs) if alone else slots.run(crew, grid, inputs, extras)


def _types(*_: Any, routine: Routine, runner: Runner, grid: Grid) -> list[Any]:
    kinds = routine.finish.out_avals
    return [reshaped(k, (*grid.sizes, *k.shape)) for k in kinds]


def _with_another_axis(
    inputs: Sequence[Array], places: Sequence[int | None], *, grid: Grid, **params: Any
) -> tuple[Sequence[Array], list[int]]:
    pairs = list(zip(inputs, places, strict=True))
    size = next(array.shape[place] for array, place in pairs if place is not None)
    leading = [array if place is None else jnp.moveaxis(array, place, 0) for array, place in pairs]
    axes = tuple((place is not None, *old) for place, old in zip(places, grid.axes, strict=True))
    outputs = _run.bind(*leading, grid=Grid((size, *grid.sizes), axes), **params)
    return outputs, [0] * len(outputs)


_run.def_impl(functools.partial(_expand, False))
_run.def_abstract_eval(_types)
batching.primitive_batchers[_run] = _with_another_axis
mlir.register_lowering(_run, mlir.lower_fun(functools.partial(_expand, False)))
mlir.register_lowering(_run, mlir.lower_fun(functools.partial(_expand, True)), "cpu")
