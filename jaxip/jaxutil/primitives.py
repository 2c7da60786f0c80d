"""What the interpreters of traced functions share."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

from jaxip.jaxutil.loops import is_varying, varying

Equation = Any  # `JaxprEqn`, whose stubs hide the shapes.

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq exp expm1
    fence ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow pvary
    rem rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)

# Operations that only move entries, with how many of their inputs are data and not indices.
MOVES = dict.fromkeys(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split()
) | {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
# However these are compiled, equal floats going in give equal results.
EXACT = frozenset(MOVES).union(
    """abs argmax argmin ceil clamp copy device_put eq eq_to floor ge gt iota is_finite le le_to lt
    lt_to max min ne neg pvary reduce_max reduce_min round scatter select_n sign sort
    stop_gradient""".split()
)
# Primitives that run a function on their operands, each with the parameter that holds it.
PLAIN_CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["call", "closed_call", "eval_jaxpr"], "call_jaxpr"),
}
# The others have their own rule for a derivative or a batch, which inlining would lose.
CALLS = PLAIN_CALLS | {
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["custom_partitioning", "custom_vmap_call"], "call"),
    "composite": "jaxpr",
    "linear_call": "callee",
    "remat_opt": "fwd_jaxpr",
}
HIGH_LEVEL = "call_hi_primitive"  # JAX expands it into others only when it compiles.
CONTROL = frozenset(CALLS).union([HIGH_LEVEL, "cond", "scan", "while"])
USUAL = CONTROL.union(ELEMENTWISE, EXACT, "dot_general reduce_prod reduce_sum scatter-add".split())
MOST_EXPANSIONS = 256  # That are remembered.


def called(equation: Equation, operands: Sequence[Any]) -> tuple[Any, Sequence[Any]] | None:
    """If an equation's results are those of a traced function: that, and what it takes."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return params[CALLS[name]], operands
    if name == HIGH_LEVEL:
        kinds = tuple(atom.aval for atom in equation.invars)
        return _expansion(equation.primitive, tuple(params.items()), kinds), operands
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return params["jaxprs"].solve, [*constants, *operands[sum(lengths) :]]
    return None


@functools.lru_cache(MOST_EXPANSIONS)
def _expansion(primitive: Any, params: tuple[Any, ...], kinds: tuple[Any, ...]) -> ClosedJaxpr:
    return traced(functools.partial(primitive.to_lojax, **dict(params)), kinds)


def traced(function: Callable[..., Any], kinds: Sequence[Any]) -> ClosedJaxpr:
    """The jaxpr of a function that stands for a primitive, whatever promotion the user allows."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(function)(*kinds)


def signature(equation: Equation) -> Hashable:
    """Equal for equations that compute the same function of their operands."""
    kinds = [atom.aval for atom in equation.invars]
    key = equation.primitive, equation.ctx, *equation.params.items(), *kinds
    try:
        hash(key)
    except TypeError:
        return equation
    return key


def inner_equations(equation: Equation) -> list[Equation]:
    if equation.primitive.name == HIGH_LEVEL and (call := called(equation, ())):
        return call[0].eqns
    return [inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def uses(equations: Sequence[Equation], *names: str) -> bool:
    """Whether a traced function holds one of these primitives, at any depth."""
    return any(
        equation.primitive.name in names or uses(inner_equations(equation), *names)
        for equation in equations
    )


def are_usual(equations: Sequence[Equation]) -> bool:
    """Whether a traced function holds only arithmetic, moves and control, at any depth."""
    return all(e.primitive.name in USUAL and are_usual(inner_equations(e)) for e in equations)


def rounds(equation: Equation) -> bool:
    """Whether the result may depend on how XLA fuses, reorders or simplifies float arithmetic."""
    name = equation.primitive.name
    if name in EXACT:
        return False
    if name in CONTROL:
        return any(map(rounds, inner_equations(equation)))
    kinds = [getattr(a.aval, "dtype", bool) for a in (*equation.invars, *equation.outvars)]
    inexact = [jnp.issubdtype(kind, jnp.inexact) for kind in kinds]
    if name == "convert_element_type":
        # XLA may skip a conversion to fewer digits.
        return all(inexact) and jnp.finfo(kinds[1]).nmant < jnp.finfo(kinds[0]).nmant
    return any(inexact)


def is_foldable(equation: Equation) -> bool:
    """Whether constant inputs let `equation` be computed on its own while tracing."""
    name, types = equation.primitive.name, [a.aval for a in (*equation.invars, *equation.outvars)]
    return (
        not (equation.effects or "callback" in name or name in ("axis_index", "dim_as_value"))
        and all(isinstance(getattr(kind, "dtype", None), np.dtype) for kind in types)
        and all(isinstance(length, int) for kind in types for length in kind.shape)
        and all(map(is_foldable, inner_equations(equation)))
    )


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A traced function and its constants, whether or not it came closed over any."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, [])


def needed_equations(jaxpr: Any) -> list[Equation]:
    """Those that a result or an effect needs."""
    needed, kept = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def bind(equation: Equation, arrays: Sequence[Any], **changes: Any) -> list[Array]:
    params = equation.primitive.get_bind_params({**equation.params, **changes})
    with equation.ctx.manager, source_info_util.user_context(equation.source_info.traceback):
        # Under `shard_map`, an operand may now differ between devices that did not when traced.
        if any(map(is_varying, arrays)) and not inner_equations(equation):
            arrays = varying(list(arrays))
            if equation.primitive.name == "pvary":
                return list(arrays)
        outputs = equation.primitive.bind(*arrays, **params)
    return outputs if equation.primitive.multiple_results else [outputs]


def evaluate(
    closed: Any,
    inputs: Sequence[Any],
    rule: Callable[[Equation, list[Any]], Sequence[Any]],
    lift: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """Run a traced function on values of any kind. `lift` makes one of a constant."""
    jaxpr, constants = opened(closed)
    given = [*(map(lift, constants) if lift else constants), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return known[atom]
        kind: Any = atom.aval
        return lift(np.asarray(atom.val, kind.dtype)) if lift else atom.val

    for equation in jaxpr.eqns:
        outputs = rule(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def carry_span(params: dict[str, Any]) -> tuple[int, int]:
    """Where the carry begins and ends among a scan's inputs. JAX has recorded this in two ways."""
    if "ft_in" in params:
        constants, carry, _ = map(len, params["ft_in"].unpack())
    else:
        constants, carry = params["num_consts"], params["num_carry"]
    return constants, constants + carry


def spread_through_scan(
    params: dict[str, Any],
    flags: Sequence[bool],
    is_source: Callable[[Equation], bool] = lambda _: False,
) -> tuple[list[bool], list[bool]]:
    """Which inputs and outputs of a scan's body may depend on its flagged inputs, or a source."""
    first, last = carry_span(params)
    inputs = list(flags)
    for _ in range(last - first):
        outputs = _reached(params["jaxpr"], inputs, is_source)
        inputs[first:last] = [a or b for a, b in zip(inputs[first:last], outputs, strict=False)]
    return inputs, inputs[first:last] + _reached(params["jaxpr"], inputs, is_source)[last - first :]


def _reached(
    closed: ClosedJaxpr, flags: Sequence[bool], is_source: Callable[[Equation], bool]
) -> list[bool]:
    marked = {var for var, flag in zip(closed.jaxpr.invars, flags, strict=True) if flag}

    def is_marked(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in marked

    for equation in closed.jaxpr.eqns:
        if any(map(is_marked, equation.invars)) or is_source(equation):
            marked.update(equation.outvars)
    return [is_marked(atom) for atom in closed.jaxpr.outvars]
