"""Solve many instances in one program."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip import call, sensitivity, slots
from jaxip.control import PyTree
from jaxip.driver import Driver
from jaxip.model import inputs
from jaxip.model.inputs import Stack
from jaxip.options import read
from jaxip.parts.settings import Settings
from jaxip.problem import Problem
from jaxip.solution import Solution

CPU_WORKING_SET = 2**15  # Matrix entries over all slots: about one core's L2 cache.
CPU_SLOTS = (8, 256)
ACCELERATOR_WORKING_SET = 2**25
ACCELERATOR_SLOTS = (8, 2**16)


def solve_batch(
    problem: Problem, x0: PyTree, *args: PyTree, in_axes: Any = 0, **options: Any
) -> Solution:
    """What `jax.vmap(solve, in_axes)` gives over `(x0, *args)`, faster and in bounded memory.

    Args:
        problem: The objective, the constraints and the limits.
        x0: The start, or the starts.
        *args: The arguments of the problem's functions.
        in_axes: As for `jax.vmap`: the batch axis of `x0` and of each argument, or `None` where
            the instances share a value.
        **options: Those of `solve`, shared by all instances.

    Returns:
        One `Solution`, with the batch as the first axis of every leaf.

    Example:
        >>> problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
        >>> sweep = jaxip.solve_batch(problem, 0.0, jnp.array([0.5, 3.0]), in_axes=(None, 0))
        >>> print(sweep.x.round(3))
        [0.5 1. ]
    """
    choices, settings = read(**options)
    operands = (inputs.as_point(x0), *args)
    x0, *marked = _mark(operands, in_axes)
    return call.run(problem, _solve_batch, x0, tuple(marked), choices, settings)


def _mark(operands: tuple[PyTree, ...], in_axes: Any) -> tuple[PyTree, ...]:
    """`operands` with each batched array wrapped in a `Stack`."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        axes = jax.tree.broadcast(prefix, operands, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            "`in_axes` must be one axis, or have an entry for `x0` and for each of the "
            f"{len(operands) - 1} arguments, not {in_axes!r}."
        ) from error
    sizes = {}

    def mark(path: tuple[Any, ...], leaf: Any, axis: int | None) -> Any:
        if axis is None or not inputs.is_numeric(leaf):
            return leaf
        position = path[0].idx
        name = (f"args[{position - 1}]" if position else "x0") + jax.tree_util.keystr(path[1:])
        if not -np.ndim(leaf) <= operator.index(axis) < np.ndim(leaf):
            raise ValueError(
                f"`in_axes` asks for axis {axis} of {name}, whose shape is {np.shape(leaf)}. "
                "Give None for what the instances share."
            )
        sizes[name] = np.shape(leaf)[axis]
        return Stack(leaf, axis)

    marked = jax.tree.map_with_path(mark, operands, axes)
    if len(set(sizes.values())) != 1:
        raise ValueError(
            f"`in_axes` must pick batch axes of one size, but picks {sizes or 'none'}. "
            "Give None for what the instances share."
        )
    return marked


def _solve_batch(
    problem: Problem, layout: call.Layout, arrays: call.Arrays, settings: Settings
) -> Solution:
    def each(function: Callable[[Any], Any]) -> call.Arrays:
        return jax.tree.map(function, arrays, is_leaf=inputs.is_stack)

    flags = each(inputs.is_stack)
    stacked = each(lambda leaf: leaf.leading() if inputs.is_stack(leaf) else leaf)
    example = each(lambda leaf: leaf.example() if inputs.is_stack(leaf) else leaf)
    total = next(
        leaf.size for leaf in jax.tree.leaves(arrays, inputs.is_stack) if inputs.is_stack(leaf)
    )

    driver, instance = call.set_up(problem, layout, example, settings, batched=True)
    batched = jax.tree.map(lambda _: False, instance)
    captured = instance.parameters[len(stacked.arguments) :]
    instance = instance._replace(parameters=[*stacked.arguments, *captured])
    batched = batched._replace(parameters=flags.arguments + [False] * len(captured))
    if any(jax.tree.leaves((flags.x, flags.warm))):
        axes = jax.tree.map(lambda wide: 0 if wide else None, flags)
        instance = instance._replace(start=jax.vmap(call.flat_start, (axes,))(stacked))
        batched = batched._replace(start=jax.tree.map(lambda _: True, instance.start))
    pool = slots.Slots(driver, batched, total, _width(driver, total))
    return sensitivity.differentiable(pool.run, pool.tangent)(instance).solution(driver.program)


def _width(driver: Driver, total: int) -> int:
    """How many instances to work on at once."""
    program, on_cpu = driver.program, jax.default_backend() == "cpu"
    entries = driver.solver.entries(program.kkt_size)
    fewest, most = CPU_SLOTS if on_cpu else ACCELERATOR_SLOTS
    fitting = (CPU_WORKING_SET if on_cpu else ACCELERATOR_WORKING_SET) // entries
    return max(1, min(total, most, max(fewest, fitting // fewest * fewest)))
