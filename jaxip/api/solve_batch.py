"""Solve many instances in one program."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxip.api import checks, chunks, compilation
from jaxip.api.options import read
from jaxip.engine import sensitivity
from jaxip.engine.settings import Settings
from jaxip.jaxutil import shards
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.host import on_host
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import Extras, Report
from jaxip.jaxutil.staging import is_eager
from jaxip.model import inputs
from jaxip.problem import Problem
from jaxip.report import iteration_table
from jaxip.report.progress_bar import Bar
from jaxip.runtime import sharding, tangents
from jaxip.runtime.deadline import Deadline, relabelled
from jaxip.solution import Solution


def solve_batch(
    problem: Problem,
    x0: PyTree,
    *args: PyTree,
    in_axes: Any = 0,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """What `jax.vmap(solve, in_axes)` gives over `(x0, *args)`, on any devices and with a bar.

    Args:
        problem: The objective, the constraints and the limits.
        x0: The start, or the starts.
        *args: The arguments of the problem's functions.
        in_axes: As for `jax.vmap`: the batch axis of `x0` and of each argument, or `None` where
            the instances share a value.
        mesh: Share the instances out among these devices. Each gets the whole result. The
            default is the mesh of an explicitly sharded input, if there is one.
        progress: Show a bar on the standard error stream.
        **options: Those of `solve`, shared by all instances. `verbose` prints only a count per
            status.

    Returns:
        One `Solution`, with the batch as the first axis of every leaf.

    Example:
        >>> problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
        >>> sweep = jaxip.solve_batch(problem, 0.0, jnp.array([0.5, 3.0]), in_axes=(None, 0))
        >>> print(sweep.x.round(3))
        [0.5 1. ]
    """
    sharding.check(mesh)
    batch = _Batch(mesh, bool(progress), bool(options.pop("verbose", False)))
    choices, settings = read(**options)
    operands = (inputs.as_point(x0), *args)
    marked, total = _mark(operands, in_axes)
    prints, on_one_device = batch.progress or batch.verbose, not (mesh or shards.mesh_of(marked))

    def solve(marked: tuple[PyTree, ...], count: Any) -> Solution:
        guess = compilation.nothing_changes if on_one_device else None
        call = problem, batch, marked[0], marked[1:], choices, settings, count
        return compilation.run(*call, prints=prints, will_change=guess)

    is_local = is_eager() and on_one_device and jax.default_backend() == "cpu"
    if is_local and total and settings.max_time is None and not (prints or choices.logger.length):
        solution = chunks.solve(solve, marked, total)
    else:
        solution = solve(marked, None)
    checks.report(problem, solution, marked[1:])
    return solution


def _mark(operands: tuple[PyTree, ...], in_axes: Any) -> tuple[tuple[PyTree, ...], int]:
    """`operands` with each batched array wrapped in a `Stack`, and the size of the batch."""
    wanted = f"`x0` and for each of the {len(operands) - 1} arguments"
    axes = inputs.batch_axes(in_axes, operands, wanted)
    sizes = {}

    def mark(path: tuple[Any, ...], leaf: Any, axis: int | None) -> Any:
        if axis is None or not inputs.is_numeric(leaf):
            return leaf
        position = path[0].idx
        name = (f"args[{position - 1}]" if position else "x0") + jax.tree_util.keystr(path[1:])
        if axis not in range(-np.ndim(leaf), np.ndim(leaf)):
            raise ValueError(
                f"`in_axes` asks for axis {axis!r} of {name}, whose shape is {np.shape(leaf)}. "
                "Stack the instances in one array, and give None for what they share."
            )
        sizes[name] = np.shape(leaf)[axis]
        return inputs.stacked(leaf, axis)

    marked = jax.tree.map_with_path(mark, operands, axes)
    if len(set(sizes.values())) != 1:
        raise ValueError(
            f"`in_axes` must pick batch axes of one size, but picks {sizes or 'none'}. "
            "Give None for what the instances share."
        )
    return marked, max(sizes.values())


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The function to compile, with the options that only a batch has."""

    mesh: Mesh | None
    progress: bool
    verbose: bool

    def __call__(
        self,
        problem: compilation.Traceable,
        layout: compilation.Layout,
        arrays: compilation.Arrays,
        settings: Settings,
        count: jax.Array | None,
    ) -> Solution:
        """Only the first `count` instances are solved, if that is given."""

        def each(function: Callable[[Any], Any]) -> compilation.Arrays:
            return jax.tree.map(function, arrays, is_leaf=inputs.is_stack)

        flags = each(inputs.is_stack)
        stacked = each(lambda leaf: leaf.leading() if inputs.is_stack(leaf) else leaf)
        total = _size(stacked, flags)
        mesh = (self.mesh or shards.mesh_of(stacked)) if total else None

        def solve(operands: tuple[compilation.Arrays, Settings]) -> Solution:
            report = _reporter(total, mesh) if self.progress else None
            return _solve_in_slots(problem, layout, *operands, flags, Extras(count, report))

        if mesh is None:
            solution = solve((stacked, settings))
        else:
            batched = flags, jax.tree.map(lambda _: False, settings)
            solution = sharding.spread(solve, mesh, (stacked, settings), batched, total)
        if self.verbose:
            on_host(iteration_table.print_summary, solution)
        return solution


def _size(stacked: compilation.Arrays, flags: compilation.Arrays) -> int:
    return next(itertools.compress(jax.tree.leaves(stacked), jax.tree.leaves(flags))).shape[0]


def _reporter(total: int, mesh: Mesh | AbstractMesh | None) -> Report:
    if mesh is None:
        return functools.partial(on_host, Bar(total, 1, total).report, 0)
    local = len(mesh.local_devices) if isinstance(mesh, Mesh) else mesh.size // jax.process_count()
    bar = Bar(total, local, -(-total // mesh.size))
    return lambda done: on_host(bar.report, jax.lax.axis_index(mesh.axis_names), done)


def _solve_in_slots(
    problem: compilation.Traceable,
    layout: compilation.Layout,
    stacked: compilation.Arrays,
    settings: Settings,
    flags: compilation.Arrays,
    extras: Extras,
) -> Solution:
    def one(leaf: jax.Array, wide: bool) -> jax.Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:]) if wide else leaf

    example = jax.tree.map(one, stacked, flags)
    driver, instance = compilation.set_up(problem, layout, example, settings, batched=True)
    eager = extras.wanted is not None or settings.max_time is not None
    routine = driver.routine(varying(instance), differentiable=not eager)
    runner = compilation.runner(driver, layout.choices)
    batched = jax.tree.map(lambda _: False, instance)
    captured = instance.parameters[len(stacked.arguments) :]
    instance = instance._replace(parameters=[*stacked.arguments, *captured])
    batched = batched._replace(parameters=flags.arguments + [False] * len(captured))
    if any(jax.tree.leaves((flags.x, flags.warm))):
        axes = jax.tree.map(lambda wide: 0 if wide else None, flags)
        instance = instance._replace(start=jax.vmap(compilation.flat_start, (axes,))(stacked))
        batched = batched._replace(start=jax.tree.map(lambda _: True, instance.start))
    extras = extras._replace(deadline=Deadline.of(instance))
    run = functools.partial(runner.run, routine, batched=batched, extras=extras)
    if eager:
        return relabelled(run(instance), instance).solution(driver.program)
    rule = functools.partial(sensitivity.tangent, driver, runner.call)
    width = runner.width(_size(stacked, flags), jax.default_backend() == "cpu")
    push = functools.partial(tangents.in_chunks, rule, batched, width)
    return sensitivity.differentiable(run, push)(instance).solution(driver.program)
