"""Branches that a batch skips when it can. Under `vmap`, `lax.cond` always runs both of its own."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Primitive
from jax.interpreters import batching, mlir

from jaxip.jaxutil.arrays import select
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import Equation, inner_equations, uses

T = TypeVar("T")

COSTLY = ("while", "scan", "cholesky")
MOST_LIGHT_ENTRIES = 20_000  # That it computes. On a GPU, nothing less is worth a branch.

# Its operands are the flag, the constants of `body`, and the results of those who skip the body.
_branch = Primitive("branch")
_branch.multiple_results = True


class Use(enum.Enum):
    """How often a branch is taken."""

    RARE = enum.auto()
    OCCASIONAL = enum.auto()
    """By every instance, in a few of its iterations."""
    USUAL = enum.auto()
    PATIENT = enum.auto()
    """By every instance, sooner or later."""

    @property
    def is_seldom(self) -> bool:
        return self in (Use.RARE, Use.OCCASIONAL)


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`, else `otherwise`. It has no derivative.

    A batch runs `compute` only if some instance needs it.
    """
    return _bind(needed, compute, otherwise, Use.RARE)


def occasionally(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `rarely`, where every solve needs it a few times, so that it is worth optimising."""
    return _bind(needed, compute, otherwise, Use.OCCASIONAL)


def usually(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `rarely`, where `compute` must be fast. Only machine code gains by skipping it."""
    return _bind(needed, compute, otherwise, Use.USUAL)


def unless_postponed(costly: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()`, or `otherwise` for an instance of a batch that should try again later.

    Those for which it is `costly` wait while most others go on, and then all pay at once.
    """
    return _bind(~costly, compute, otherwise, Use.PATIENT)


def _bind(flag: Array, compute: Callable[[], T], otherwise: T, use: Use) -> T:
    closed = jax.make_jaxpr(lambda: varying(compute()))()
    (leaves, structure), whole = jax.tree.flatten(otherwise), closed.jaxpr
    # What `compute` only passes on stays out of the branch, which would copy it.
    given = dict(zip(whole.constvars, closed.consts, strict=True))
    pairs = enumerate(zip(whole.outvars, leaves, strict=True))
    changed = [
        i for i, (var, old) in pairs if isinstance(var, Literal) or given.get(var) is not old
    ]
    outputs = [whole.outvars[i] for i in changed]
    origin = whole.debug_info._replace(arg_names=None, result_paths=None)
    body = Jaxpr([], whole.constvars, outputs, whole.eqns, whole.effects, origin)
    olds = [jnp.asarray(leaves[i], whole.outvars[i].aval.dtype) for i in changed]
    results = _branch.bind(varying(flag), *closed.consts, *varying(olds), body=body, use=use)
    new = dict(zip(changed, results, strict=True))
    return jax.tree.unflatten(structure, [new.get(i, old) for i, old in enumerate(leaves)])


def split(operands: Sequence[T], body: Jaxpr) -> tuple[T, list[T], list[T]]:
    """A branch's flag, the inputs of its body, and its results otherwise."""
    flag, *rest = operands
    return flag, rest[: len(body.invars)], rest[len(body.invars) :]


def is_light(body: Jaxpr) -> bool:
    """Whether an accelerator should always run it, to spare a round trip to the host."""
    is_costly = body.effects or uses(body.eqns, *COSTLY)
    return not is_costly and _entries(body.eqns) <= MOST_LIGHT_ENTRIES


def _entries(equations: Sequence[Equation]) -> int:
    """An axis of symbolic size counts as one."""
    shapes = (var.aval.shape for each in equations for var in each.outvars)
    own = sum(math.prod(n for n in shape if isinstance(n, int)) for shape in shapes)
    return own + sum(_entries(inner_equations(each)) for each in equations)


def _run(on_cpu: bool, *operands: Array, body: Jaxpr, use: Use) -> Sequence[Array]:
    flag, inputs, otherwise = split(operands, body)
    compute = functools.partial(jax.core.eval_jaxpr, body, [], *inputs)
    if use is Use.PATIENT:
        return compute()
    if use is Use.USUAL or (not on_cpu and is_light(body)):
        return select(flag, compute(), otherwise)
    return lax.cond(flag, compute, lambda: otherwise)


def _types(*_: Any, body: Jaxpr, use: Use) -> tuple[list[Any], Any]:
    return [var.aval.update(weak_type=False) for var in body.outvars], body.effects


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], body: Jaxpr, use: Use
) -> tuple[list[Array], list[int]]:
    def choose(*operands: Array) -> list[Array]:
        flag, inputs, otherwise = split(operands, body)
        return select(
            flag | (use is Use.PATIENT), jax.core.eval_jaxpr(body, [], *inputs), otherwise
        )

    flags, _, otherwise = split(jax.vmap(lambda *a: a, tuple(axes))(*operands), body)
    run = functools.partial(jax.vmap(choose, tuple(axes)), *operands)
    results = _bind(jnp.any(flags), run, otherwise, use) if use.is_seldom else run()
    return results, [0] * len(otherwise)


_branch.def_impl(functools.partial(_run, True))
_branch.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_branch] = _batched
mlir.register_lowering(_branch, mlir.lower_fun(functools.partial(_run, False)))
mlir.register_lowering(_branch, mlir.lower_fun(functools.partial(_run, True)), "cpu")
