"""What `solve` and `solve_batch` share: from a user's call to one compiled program, and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.api import sharing, starts
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess, Shared
from jaxip.engine.start import Start
from jaxip.jaxutil import shards
from jaxip.jaxutil.arrays import PyTree, in_full_precision
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.staging import for_tracing, is_eager
from jaxip.model import inputs, program
from jaxip.model.inputs import Skeleton
from jaxip.problem import Problem
from jaxip.report import progress_bar
from jaxip.solution import Solution

T = TypeVar("T")
Traceable = Problem | Shared

# A solve is hundreds of small kernels. XLA's older CPU emitter compiles them three times faster,
# and its own loops sum faster than the library that it would call, which keeps matrix products.
# Only an outermost `jit` may choose.
CPU_COMPILER_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


class Arrays(NamedTuple):
    """The traced part of a call."""

    x: list[Any]
    warm: Solution | None
    arguments: list[Any]
    constants: Any = None
    """Those that a `Shared` problem is passed."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static part of a call."""

    x: Skeleton
    arguments: Skeleton
    choices: Choices


def split(
    x0: PyTree, args: tuple[PyTree, ...], choices: Choices, trace_ints: bool
) -> tuple[Arrays, Layout]:
    warm = dataclasses.replace(x0, x=None, history=None) if isinstance(x0, Solution) else None
    x, x_skeleton = inputs.split(x0.x if isinstance(x0, Solution) else x0)
    traced = inputs.is_numeric if trace_ints else inputs.is_numeric_but_not_int
    arguments, args_skeleton = inputs.split(args, traced)
    return Arrays(x, warm, arguments), Layout(x_skeleton, args_skeleton, choices)


def unstacked(arrays: Arrays, xp: Any = jnp) -> tuple[Arrays, Arrays]:
    """Plain arrays, and flags for those that lead with the instances."""

    def plain(leaf: Any) -> Any:
        return xp.moveaxis(xp.asarray(leaf.array), leaf.axis, 0) if inputs.is_stack(leaf) else leaf

    def each(function: Callable[[Any], Any]) -> Arrays:
        return jax.tree.map(function, arrays, is_leaf=inputs.is_stack)

    return each(plain), each(inputs.is_stack)


def trace(
    problem: Traceable, layout: Layout, arrays: Arrays
) -> tuple[program.Program, program.Parameters, Start]:
    starts.check_is_one(arrays.warm)
    arrays = varying(arrays)
    start = starts.flattened(arrays.x, arrays.warm)
    if isinstance(problem, Shared):
        return problem.program, [*arrays.arguments, arrays.constants], start
    shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), start.x.dtype) for leaf in arrays.x]
    traced, captured = program.trace(
        problem, start.x, shapes, layout.x, arrays.arguments, layout.arguments
    )
    return traced, [*arrays.arguments, *captured], start


def nothing_changes(*_: Any) -> bool:
    return False


def _one_instance(leaf: Any) -> Any:
    if not inputs.is_stack(leaf):
        return jax.typeof(leaf)
    kind = jax.typeof(leaf.array)
    return kind.update(shape=tuple(np.delete(kind.shape, leaf.axis).tolist()), sharding=None)


def completed(problem: Problem, x0: PyTree, args: tuple[PyTree, ...], trace_ints: bool) -> PyTree:
    """`x0` with any variables that the problem adds itself, such as one for each soft row."""
    if not (isinstance(problem, Problem) and problem._is_partial(x0)):
        return x0
    traced = inputs.is_numeric if trace_ints else inputs.is_numeric_but_not_int
    (x, of_x), (arguments, of_arguments) = inputs.split(x0), inputs.split(args, traced)
    dtype, kinds = inputs.precision(jax.tree.leaves(x)), tuple(map(_one_instance, x + arguments))

    def missing(*leaves: Any) -> PyTree:
        point = of_x.fill([leaf.astype(dtype) for leaf in leaves[: len(x)]])
        return problem._missing(point, *of_arguments.fill(leaves[len(x) :]))

    key = completed, of_x, of_arguments, kinds
    shapes = problem._compiled[key] if key in problem._compiled else jax.eval_shape(missing, *kinds)
    if of_x.immutable and of_arguments.immutable:
        problem._compiled[key] = shapes
    return problem._completed(x0, jax.tree.map(lambda a: np.zeros(a.shape, dtype), shapes), dtype)


def shared(
    problem: Problem, layout: Layout, arrays: Arrays, will_change: Guess
) -> tuple[Shared, Arrays]:
    """The stand-in for a problem that is called eagerly. It is traced once per types of input."""
    arrays = arrays._replace(x=starts.in_own_precision(arrays.x))
    x, arguments = (tuple(map(_one_instance, part)) for part in (arrays.x, arrays.arguments))
    key = Shared, layout.x, layout.arguments, x, arguments, jax.enable_x64.value

    def find(x: list[Any], arguments: list[Any]) -> None:
        traced = trace(problem, layout, Arrays(x, None, arguments))[0]
        with jax.core.eval_context():
            problem._compiled[key] = sharing.share(traced, will_change)

    if key not in problem._compiled:
        for_tracing(jax.make_jaxpr(in_full_precision(find)))(list(x), list(arguments))
    stand_in, constants = problem._compiled[key]
    return stand_in, arrays._replace(constants=constants)


def run(
    problem: Problem,
    body: Callable[..., T],
    x0: PyTree,
    args: tuple[PyTree, ...],
    choices: Choices,
    *traced: PyTree,
    prints: bool = False,
    will_change: Guess | None = nothing_changes,
    complete: Callable[..., tuple[Any, ...]] = lambda _, *inputs: inputs,
    on_host: bool = False,
) -> T:
    """Call `body(problem, layout, arrays, *traced)`, compiled once per structure of problem.

    `will_change` guesses which constants to pass. If it is `None`, the problem shares nothing.
    `complete(shared, arrays, *traced)` fills in what a call on a shared problem has left out.
    A body that runs `on_host` is not compiled.

    Python integers among `args` are traced, so that a loop over them compiles once. If the
    problem turns out to need their values, as sizes or in branches, they become static.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a jaxip.Problem, not {type(problem).__name__}. "
            "Wrap an objective as `jaxip.Problem(objective)`."
        )
    cache = problem._compiled

    def attempt(trace_ints: bool) -> Any:
        arrays, layout = split(completed(problem, x0, args, trace_ints), args, choices, trace_ints)
        eager, lasting = is_eager(), layout.x.immutable and layout.arguments.immutable
        owner: Traceable = problem
        given = arrays, *traced
        if eager and lasting and will_change and not shards.mesh_of(arrays):
            owner, arrays = shared(problem, layout, arrays, will_change)
            given = complete(owner, arrays, *traced)

        @for_tracing
        def announced(*inputs: Any) -> T:
            if prints:
                progress_bar.announce_compilation()
            return body(owner, layout, *inputs)

        key = (body, layout, eager, prints)
        compiled = announced if on_host else owner._compiled.get(key) or jit(announced, eager)
        if lasting and not on_host:
            owner._compiled[key] = compiled
        result = compiled(*given)
        if prints and eager:
            jax.effects_barrier()
        if any(layout.x.constants) and isinstance(result, Solution):
            return dataclasses.replace(result, x=layout.x.fill(jax.tree.leaves(result.x)))
        return result

    if "static ints" in cache:
        return attempt(trace_ints=False)
    try:
        return attempt(trace_ints=True)
    except (TypeError, IndexError, ValueError):
        if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
            raise
    result = attempt(trace_ints=False)
    cache["static ints"] = True
    return result


def jit(function: Callable[..., T], eager: bool) -> Callable[..., T]:
    """`jax.jit`, with the settings that suit a solve."""
    options = dict(pair for pair in CPU_COMPILER_OPTIONS.items() if eager and _xla_knows(*pair))
    return jax.jit(in_full_precision(function), compiler_options=options or None)


@functools.cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
