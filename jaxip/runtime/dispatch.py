"""Run a task as one primitive, which gathers every `vmap` around it into one batch.

How to run it is chosen only when it is lowered, and the platform and the batch are known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxip.backends.native import batches
from jaxip.backends.xla import slots
from jaxip.backends.xla.executors import Executor, OneByOne, SideBySide
from jaxip.compiler import rules
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.arrays import PyTree, in_full_precision
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import Equation, traced
from jaxip.jaxutil.routine import NO_EXTRAS, Extras, Grid, Routine
from jaxip.jaxutil.shards import reshaped
from jaxip.jaxutil.staging import for_tracing
from jaxip.runtime import fallback, launches
from jaxip.runtime.review import Review, in_program
from jaxip.runtime.task import Load, Task

# Its operands are the routine's inputs, followed by the leaves of the extras.
_run = Primitive("routine")
_run.multiple_results = True


def call(
    backend: str | None, load: Load, function: Callable[[PyTree], PyTree], inputs: PyTree
) -> PyTree:
    """`function(inputs)`, which must close over no traced value. It has no derivative."""
    kinds = jax.tree.map(jax.typeof, varying(inputs))  # The task outlives the tracers.
    return run(Task(lambda: (Routine.of_function(function, kinds), load), backend), inputs)


def run(
    task: Task,
    inputs: PyTree,
    batched: PyTree = None,
    extras: Extras = NO_EXTRAS,
    review: Review | None = None,
) -> PyTree:
    """The routine's result. `batched` flags the inputs that lead with a batch axis.

    Only a program that runs on this process's CPU has its `review`.
    """
    more, structure = jax.tree.flatten(extras)
    operands = varying([*jax.tree.leaves(inputs), *more])
    grid = grid_of(inputs, batched)
    outputs = _run.bind(*operands, task=task, grid=grid, extras=structure, review=review)
    return jax.tree.unflatten(jax.tree.structure(task.results), outputs)


def grid_of(inputs: PyTree, batched: PyTree) -> Grid:
    leaves, flags = jax.tree.leaves(inputs), jax.tree.leaves(batched)
    if not any(flags):
        return Grid((), ((),) * len(leaves))
    return Grid((leaves[flags.index(True)].shape[0],), tuple((flag,) for flag in flags))


@for_tracing
@in_full_precision
def _expand(
    platform: str | None,
    portable: bool,
    *operands: Array,
    task: Task,
    grid: Grid,
    extras: Any,
    review: Review | None,
) -> Sequence[Array]:
    """A `portable` program must run without this process, and so without its machine code."""
    inputs, extras = operands[: len(grid.axes)], extras.unflatten(operands[len(grid.axes) :])
    execute = functools.partial(_execute, platform, portable, task, grid, extras)
    if review and platform == "cpu" and not portable and grid.total:
        return in_program(review, execute, grid, inputs)
    return execute(inputs)


def _execute(
    platform: str | None,
    portable: bool,
    task: Task,
    grid: Grid,
    extras: Extras,
    inputs: Sequence[Array],
) -> Sequence[Array]:
    on_cpu, compiles = platform == "cpu", not portable and task.backend != "xla" and grid.total
    if compiles and launches.is_wanted(task, platform):
        return launches.run(task, grid, inputs, extras)
    if compiles and on_cpu:
        try:
            code = task.code(grid)
        except Unsupported as error:
            fallback.warn_of_solve(error)
        else:
            code = code._replace(sites=fallback.announced(code.sites))
            return batches.run(code, grid, inputs, extras)
    if not grid.sizes:
        return task.routine.run(inputs, extras.is_late)
    executor: Executor = SideBySide(task.routine, task.load.width(grid.total, on_cpu), on_cpu)
    if on_cpu and task.load.calls_library:
        executor = OneByOne(task.routine)
    return slots.run(executor, grid, inputs, extras)


def _lower(platform: str | None, context: Any, *inputs: Any, **params: Any) -> Any:
    portable = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(functools.partial(_expand, platform, portable))(
        context, *inputs, **params
    )


def _inline(translator: Any, equation: Equation, *operands: Any) -> list[Any]:
    """Within a larger function that jaxip compiles, a batch is a loop and has no review."""
    task, grid, arrays = equation.params["task"], equation.params["grid"], translator.arrays
    kinds = [atom.aval for atom in equation.invars[: len(grid.axes)]]
    run = in_full_precision(lambda *inputs: _in_turn(task.routine, grid, inputs))
    closed = arrays.once((task, grid, *kinds), lambda: traced(run, kinds))
    arrays.sparse = True  # The translator puts this back after each equation.
    return translator.call(closed, operands[: len(kinds)])


def _in_turn(routine: Routine, grid: Grid, inputs: Sequence[Array]) -> list[Array]:
    if not grid.sizes:
        return routine.run(inputs)
    inner = Grid(grid.sizes[1:], tuple(varies[1:] for varies in grid.axes))

    def solve(_: None, rows: list[Array | None]) -> tuple[None, list[Array]]:
        own = [whole if row is None else row for whole, row in zip(inputs, rows, strict=True)]
        return None, _in_turn(routine, inner, own)

    stacks = [a if varies[0] else None for a, varies in zip(inputs, grid.axes, strict=True)]
    return lax.scan(solve, None, stacks, grid.sizes[0])[1]


def _types(*_: Any, task: Task, grid: Grid, **__: Any) -> tuple[list[Any], Any]:
    kinds = jax.tree.leaves(task.results)
    return [reshaped(kind, (*grid.sizes, *kind.shape)) for kind in kinds], task.effects


def _with_another_axis(
    operands: Sequence[Array], places: Sequence[int | None], *, grid: Grid, **params: Any
) -> tuple[Sequence[Array], list[int]]:
    pairs = list(zip(operands, places, strict=True))
    size = next(array.shape[place] for array, place in pairs if place is not None)
    leading = [array if place is None else jnp.moveaxis(array, place, 0) for array, place in pairs]
    axes = tuple((place is not None, *old) for place, old in zip(places, grid.axes, strict=False))
    outputs = _run.bind(*leading, grid=Grid((size, *grid.sizes), axes), **params)
    return outputs, [0] * len(outputs)


_run.def_impl(functools.partial(_expand, None, True))
_run.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_run] = _with_another_axis
for _platform in None, "cpu", "cuda":
    mlir.register_lowering(_run, functools.partial(_lower, _platform), _platform)
rules.register(_run.name, _inline)
