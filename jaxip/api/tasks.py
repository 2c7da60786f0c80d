"""What `solve` and `solve_batch` compile: from the leaves of a call to a `Solution`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.api import compilation, identity, starts
from jaxip.api.assembly import assemble, load_of
from jaxip.api.compilation import Arrays, Layout, Traceable
from jaxip.api.sharing import Shared
from jaxip.backends.native.callbacks import interruptible
from jaxip.engine import sensitivity
from jaxip.engine.driver import Driver, Instance
from jaxip.engine.settings import Settings
from jaxip.engine.state import State
from jaxip.jaxutil import cache, watches
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import NO_EXTRAS, Extras, Routine
from jaxip.jaxutil.staging import is_eager
from jaxip.model.inputs import Stack, is_stack
from jaxip.model.program import Program
from jaxip.runtime import dispatch, tangents
from jaxip.runtime.task import Load, Task
from jaxip.solution import Solution


class Solver(NamedTuple):
    program: Program
    driver: Callable[[], Driver]
    """It analyses the program, which code from the cache has no need of."""
    task: Task


@contextlib.contextmanager
def watched(max_time: float | None) -> Iterator[Extras]:
    """What lets Ctrl-C and the clock end an eager call. That must `wait` for its result."""
    if not is_eager():
        yield NO_EXTRAS
        return
    with watches.watching(max_time) as watch, interruptible(watch):
        yield Extras(ticket=np.int32(watch.ticket), timed=max_time is not None)


def wait(solution: Solution, extras: Extras) -> Solution:
    if extras.ticket is not None:
        solution.status.block_until_ready()
    return solution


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
    (program, driver, task), instance, batched = prepare(
        problem, layout, arrays, settings, flags, eager
    )
    run = functools.partial(dispatch.run, task, batched=batched, extras=extras)
    if eager:
        blank = starts.blank(program, bool(layout.choices.logger.length))
        return jax.tree.unflatten(jax.tree.structure(blank), run(instance))

    def push(instance: Instance, outcome: Any, moving: sensitivity.Tangents) -> Any:
        load = load_of(driver())
        call = functools.partial(dispatch.call, task.backend, load)
        rule = functools.partial(sensitivity.tangent, driver(), call)
        if batched is None:
            return rule(instance, outcome, moving)
        width = load.width(outcome.status.shape[0], jax.default_backend() == "cpu")
        return tangents.in_chunks(rule, batched, width, instance, outcome, moving)

    return sensitivity.differentiable(run, push)(instance).solution(program)


def prepare(
    problem: Traceable,
    layout: Layout,
    arrays: Arrays,
    settings: Settings,
    flags: Arrays | None,
    eager: bool,
) -> tuple[Solver, Instance, Any]:
    """The solver, its inputs, and those that are batched. The start is still as it was given."""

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
    kinds, structure = jax.tree.flatten(
        jax.tree.map(jax.typeof, varying(instance(example, captured, settings)))
    )
    key = Solver, layout.choices, *kinds, structure, flags is None, eager, jax.enable_x64.value
    kept = problem._compiled if isinstance(problem, Shared) else {}
    if key not in kept:
        kept[key] = _solver(
            program, jax.tree.unflatten(structure, kinds), layout, flags is not None, eager
        )
    batched = flags and instance(flags, *jax.tree.map(lambda _: False, (captured, settings)))
    return kept[key], instance(arrays, captured, settings), batched


def _solver(program: Program, kinds: Any, layout: Layout, batched: bool, eager: bool) -> Solver:
    choices = layout.choices
    driver = functools.cache(lambda: assemble(program, kinds.parameters, choices, batched))

    def start(instance: Any) -> State:
        return driver().start(instance._replace(start=starts.flattened(*instance.start)))

    def finish(instance: Instance, state: State) -> PyTree:
        outcome = driver().finish(instance, state)
        # Nothing will ask for an eager call's derivative, and XLA is slow to compile even slices.
        return jax.tree.leaves(outcome.solution(program)) if eager else outcome

    def trace() -> tuple[Routine, Load]:
        # Every iteration counts toward `max_iter` or reaches a verdict, so the loop is bounded.
        routine = Routine.of_loop(start, lambda s: s.running, driver().advance, finish, kinds)
        return routine, load_of(driver())

    meshes = jax.sharding.get_abstract_mesh(), *(k.sharding.mesh for k in jax.tree.leaves(kinds))
    lasting = cache.folder() and choices.backend != "xla" and not choices.logger.verbose
    name = None
    if lasting and all(mesh.empty for mesh in meshes):
        x, warm = kinds.start
        earlier = warm and [jax.tree.leaves(part) for part in (*warm.multipliers, warm)]
        shapes = x, earlier, kinds.settings
        name = identity.of_solver(program, kinds.parameters, shapes, choices, batched, eager)
    return Solver(program, driver, Task(trace, choices.backend, name))
