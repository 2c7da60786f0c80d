"""Solve many instances in one program."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxip.api import checks, chunks, compilation, eager, tasks
from jaxip.api.options import read
from jaxip.engine.settings import Settings
from jaxip.jaxutil import shards
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.host import on_host
from jaxip.jaxutil.routine import Extras
from jaxip.jaxutil.staging import is_eager
from jaxip.model import inputs
from jaxip.problem import Problem
from jaxip.report import iteration_table
from jaxip.report.progress_bar import Bar
from jaxip.runtime import sharding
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
    marked, total = mark(operands, in_axes)
    prints, on_one_device = batch.progress or batch.verbose, not (mesh or shards.mesh_of(marked))

    def solve(
        settings: Settings, extras: Extras, marked: tuple[PyTree, ...], count: Any = None
    ) -> Solution:
        guess = compilation.nothing_changes if on_one_device else None
        traced = settings, dataclasses.replace(extras, wanted=count)
        call = problem, batch, marked[0], marked[1:], choices, *traced
        return compilation.run(*call, prints=prints, will_change=guess, complete=tasks.complete)

    def solve_all(settings: Settings, extras: Extras) -> Solution:
        is_local = is_eager() and on_one_device and jax.default_backend() == "cpu"
        if is_local and total and not (prints or choices.logger.length):
            return chunks.solve(functools.partial(solve, settings, extras), marked, total)
        return solve(settings, extras, marked)

    given = problem, marked, choices, settings, compilation.nothing_changes
    solution = eager.concluded(solve_all, *given, batch.verbose)
    checks.report(problem, solution, marked[1:])
    return solution


def mark(operands: tuple[PyTree, ...], in_axes: Any) -> tuple[tuple[PyTree, ...], int]:
    """`operands` with each batched array wrapped in a `Stack`, and the size of the batch."""
    wanted = f"`x0` and for each of the {len(operands) - 1} arguments"
    axes = inputs.batch_axes(in_axes, operands, wanted)
    sizes = {}

    def marked_leaf(path: tuple[Any, ...], leaf: Any, axis: int | None) -> Any:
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

    marked = jax.tree.map_with_path(marked_leaf, operands, axes)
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
        extras: Extras,
    ) -> Solution:
        stacked, flags = compilation.unstacked(arrays)
        total = next(itertools.compress(jax.tree.leaves(stacked), jax.tree.leaves(flags))).shape[0]
        mesh = (self.mesh or shards.mesh_of(stacked)) if total else None

        def solve(operands: tuple[compilation.Arrays, Settings, Extras]) -> Solution:
            stacked, settings, extras = operands
            extras = _with_bar(extras, total, mesh) if self.progress and total else extras
            return tasks.solve(problem, layout, stacked, settings, extras, flags)

        if mesh is None:
            solution = solve((stacked, settings, extras))
        else:
            batched = flags, *jax.tree.map(lambda _: False, (settings, extras))
            solution = sharding.spread(solve, mesh, (stacked, settings, extras), batched, total)
        if self.verbose and extras.ticket is None:
            on_host(iteration_table.print_summary, solution)
        return solution


def _with_bar(extras: Extras, total: int, mesh: Mesh | AbstractMesh | None) -> Extras:
    if mesh is None:
        return dataclasses.replace(extras, device=np.int32(0), show=Bar(total, 1, total).report)
    local = len(mesh.local_devices) if isinstance(mesh, Mesh) else mesh.size // jax.process_count()
    bar = Bar(total, local, -(-total // mesh.size))
    return dataclasses.replace(extras, device=jax.lax.axis_index(mesh.axis_names), show=bar.report)
