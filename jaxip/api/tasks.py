"""What `solve` and `solve_batch` compile: from the leaves of a call to a `Solution`."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.api import compilation, starts
from jaxip.api.accuracy import Accuracy
from jaxip.api.assembly import load_of
from jaxip.api.compilation import Arrays, Layout, Traceable
from jaxip.api.failures import Failures, kink_finder
from jaxip.api.sharing import Shared
from jaxip.api.solvers import Solver, Solvers, has_mesh
from jaxip.backends.native.callbacks import interruptible
from jaxip.engine import sensitivity
from jaxip.engine.driver import Instance
from jaxip.engine.settings import Settings
from jaxip.jaxutil import watches
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.routine import NO_EXTRAS, Extras
from jaxip.jaxutil.shards import outside_of_meshes
from jaxip.jaxutil.staging import is_eager
from jaxip.model.inputs import Stack, is_stack
from jaxip.runtime import dispatch, tangents
from jaxip.solution import Solution


class Call(NamedTuple):
    """A solver's inputs. Their start is still as it was given."""

    solvers: Solvers
    instance: Instance
    example: Instance
    """One of a batch."""
    batched: Any
    """Flags for the leaves that lead with the axis of a batch, if it is one."""

    def solver(self, layout: Layout) -> Solver:
        return self.solvers.of(self.example, layout.choices, self.batched is not None)


@contextlib.contextmanager
def watched(max_time: float | None) -> Iterator[Extras]:
    """What lets Ctrl-C and the clock end an eager call. That must wait for its result."""
    if not is_eager():
        yield NO_EXTRAS
        return
    with watches.watching(max_time) as watch, interruptible(watch):
        yield Extras(ticket=np.int32(watch.ticket), timed=max_time is not None)


def complete(
    shared: Shared, arrays: Arrays, settings: Settings, extras: Extras
) -> tuple[Arrays, Settings, Extras]:
    """Make all eager calls look alike: they have each setting, and a solution for each start."""
    stacks = [leaf for leaf in jax.tree.leaves(arrays, is_stack) if is_stack(leaf)]
    sizes = np.shape(stacks[0].array)[stacks[0].axis :][:1] if stacks else ()

    def for_each(leaf: Any) -> Any:
        return leaf if is_stack(leaf) else Stack(np.broadcast_to(leaf, sizes + np.shape(leaf)), 0)

    def spread(tree: PyTree) -> PyTree:
        return jax.tree.map(for_each, tree, is_leaf=is_stack) if stacks else tree

    if arrays.warm is not None:
        warm = spread(starts.trimmed(arrays.warm))
    elif (warm := shared._compiled.get((Solution, sizes))) is None:
        warm = spread(starts.trimmed(starts.blank(shared.program)))
        if extras.wanted is not None or not stacks:  # Chunks are small, and have few sizes.
            warm = shared._compiled[Solution, sizes] = jax.device_put(warm)
    typed = settings.typed(shared.program.dtype, np)
    return arrays._replace(x=spread(arrays.x), warm=warm), typed, extras


def solve(
    problem: Traceable,
    layout: Layout,
    arrays: Arrays,
    settings: Settings,
    extras: Extras,
    flags: Arrays | None = None,
) -> Solution:
    """`flags` marks the leaves that lead with the axis of a batch."""
    eager = extras.ticket is not None
    call = prepare(problem, layout, arrays, settings, flags, eager)
    (program, driver, task), instance, batched = call.solver(layout), call.instance, call.batched
    run = functools.partial(dispatch.run, task, batched=batched, extras=extras)
    if eager:
        blank = starts.blank(program, bool(layout.choices.logger.length))
        return jax.tree.unflatten(jax.tree.structure(blank), run(instance))
    if not layout.choices.real_time and (solvers := _without_mesh(problem, layout, call)):
        finder, kinds = kink_finder(solvers.program), jax.tree.structure(task.results)
        if layout.choices.retries or finder or program.integration_error:
            structures = jax.tree.structure(instance), kinds
            failures = Failures(solvers, layout.choices, *structures, NO_EXTRAS, finder)
            review = Accuracy(failures) if program.integration_error else failures
            run = functools.partial(run, review=review)

    def push(instance: Instance, outcome: Any, moving: sensitivity.Tangents) -> Any:
        load = load_of(driver())
        apply = functools.partial(dispatch.call, task.backend, load)
        rule = functools.partial(sensitivity.tangent, driver(), apply)
        if batched is None:
            return rule(instance, outcome, moving)
        width = load.width(outcome.status.shape[0], jax.default_backend() == "cpu")
        return tangents.in_chunks(rule, batched, width, instance, outcome, moving)

    return tangents.differentiable(run, push)(instance).solution(program)


def _without_mesh(problem: Traceable, layout: Layout, call: Call) -> Solvers | None:
    """The host solves on one device, and a program that was traced for a mesh runs only there.

    A problem that closes over traced values, or asks for its place in the mesh, is tied to it.
    """
    example: Any = jax.tree.map(jax.typeof, call.example)
    if not has_mesh(example):
        return call.solvers
    program = call.solvers.program
    if len(example.parameters) > len(layout.arguments.generators) or any(
        part.uses("axis_index") for part in program.functions.values()
    ):
        return None
    traced = []

    def plain(kind: Any) -> Any:
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    def trace(x: list[Any], arguments: list[Any]) -> None:
        traced.append(compilation.trace(problem, layout, Arrays(x, None, arguments))[0])

    with outside_of_meshes():
        jax.make_jaxpr(trace)(*jax.tree.map(plain, (example.start[0], example.parameters)))
    return Solvers(traced[0], False, {})


def prepare(
    problem: Traceable,
    layout: Layout,
    arrays: Arrays,
    settings: Settings,
    flags: Arrays | None,
    eager: bool,
) -> Call:
    def one(leaf: Array, wide: bool) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:]) if wide else leaf

    def instance(arrays: Arrays, captured: list[Any], settings: Any) -> Instance:
        start: Any = arrays.x, starts.trimmed(arrays.warm)
        return Instance([*arrays.arguments, *captured], start, settings)

    example = arrays if flags is None else jax.tree.map(one, arrays, flags)
    program, parameters, _ = compilation.trace(problem, layout, example._replace(warm=None))
    starts.check(example.warm, program)
    captured = list(parameters[len(arrays.arguments) :])
    settings = settings if eager and isinstance(problem, Shared) else settings.typed(program.dtype)
    solvers = Solvers(program, eager, problem._compiled if isinstance(problem, Shared) else {})
    batched = flags and instance(flags, *jax.tree.map(lambda _: False, (captured, settings)))
    whole, single = (instance(each, captured, settings) for each in (arrays, example))
    return Call(solvers, whole, single, batched)
