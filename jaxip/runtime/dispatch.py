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

from jaxip.backends.native import batches, executable
from jaxip.backends.xla import slots
from jaxip.backends.xla.executors import Executor, OneByOne, SideBySide
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.arrays import PyTree, in_full_precision
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import Extras, Grid, Routine
from jaxip.jaxutil.shards import reshaped
from jaxip.jaxutil.staging import uncollected
from jaxip.runtime import fallback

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

    backend: str | None
    entries: int
    """About how many numbers an instance works on."""
    calls_library: bool
    """Whether LAPACK factors its matrices, which it does one by one."""

    def width(self, total: int, on_cpu: bool) -> int:
        """How many instances XLA's kernels should work on at once."""
        fewest, most = CPU_SLOTS if on_cpu else ACCELERATOR_SLOTS
        fitting = (CPU_WORKING_SET if on_cpu else ACCELERATOR_WORKING_SET) // self.entries
        width = min(most, max(fewest, fitting // fewest * fewest))
        return max(1, min(total, width)) if isinstance(total, int) else width

    def call(self, function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
        """`function(inputs)`, which must close over no traced value. It has no derivative."""
        inputs = varying(inputs)
        return self.run(Routine.of_function(function, inputs), inputs)

    def run(
        self, routine: Routine, inputs: PyTree, batched: PyTree = None, extras: Extras = NO_EXTRAS
    ) -> PyTree:
        """The routine's result. `batched` flags the inputs that lead with a batch axis."""
        leaves, flags = varying(jax.tree.leaves(inputs)), jax.tree.leaves(batched)
        grid = Grid((), ((),) * len(leaves))
        if flags:
            grid = Grid((leaves[flags.index(True)].shape[0],), tuple((flag,) for flag in flags))
        if extras.deadline:
            routine = dataclasses.replace(routine, stepwise=True)
        # The primitive has no effects, so JAX would drop the calls to the host. Nor has it a count.
        if routine.has_effects or any(extra is not None for extra in extras):
            params = {"routine": routine, "runner": self, "grid": grid, "extras": extras}
            outputs = _expand(jax.default_backend() == "cpu", False, *leaves, **params)
        else:
            outputs = _run.bind(*leaves, routine=routine, runner=self, grid=grid)
        return jax.tree.unflatten(routine.result, outputs)


@uncollected()
@in_full_precision
def _expand(
    on_cpu: bool,
    portable: bool,
    *inputs: Array,
    routine: Routine,
    runner: Runner,
    grid: Grid,
    extras: Extras = NO_EXTRAS,
) -> Sequence[Array]:
    """A `portable` program must run without this process, and so without its machine code."""
    if runner.backend == "native" and not (on_cpu or portable):
        raise ValueError('`backend="native"` runs only on a CPU. Pass None, or "xla".')
    if on_cpu and not portable and runner.backend != "xla" and grid.total:
        try:
            if obstacle := executable.obstacle():
                raise Unsupported(obstacle)
            if extras.deadline or extras.report:
                raise Unsupported("extras")
            return batches.run(batches.build(routine, grid, runner.entries), grid, inputs, extras)
        except Unsupported as error:
            fallback.warn(error)
    if not (grid.sizes or routine.stepwise):
        return routine.run(inputs)
    executor: Executor = SideBySide(routine, runner.width(grid.total, on_cpu), on_cpu)
    if on_cpu and runner.calls_library and not routine.stepwise:
        executor = OneByOne(routine)
    return slots.run(executor, grid, inputs, extras)


def _lower(on_cpu: bool, context: Any, *inputs: Any, **params: Any) -> Any:
    portable = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(functools.partial(_expand, on_cpu, portable))(context, *inputs, **params)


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


_run.def_impl(functools.partial(_expand, False, True))
_run.def_abstract_eval(_types)
batching.primitive_batchers[_run] = _with_another_axis
mlir.register_lowering(_run, functools.partial(_lower, False))
mlir.register_lowering(_run, functools.partial(_lower, True), "cpu")
