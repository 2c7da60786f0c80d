"""Turn the indices, masks and zeros that a function computes from constant floats into data.

XLA rounds float arithmetic differently in each program that holds it, so `(t / dt).astype(int)`
may be 2 in a function and 3 in its derivative. Computed once and stored, it is the same in all.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import (
    PLAIN_CALLS,
    Equation,
    bind,
    carry_span,
    is_foldable,
    opened,
    rounds,
    spread_through_scan,
)

MOST_BYTES = 2**24  # Of one constant, over all steps of the scans around it.


class Fixed(NamedTuple):
    """A value that depends on no input of the function."""

    array: Any
    rounded: bool


# By the equation's position: its operands' values or `None`, and the pins of the function in it.
# Within a scan, a value has a leading axis for the steps.
Pins = dict[int, tuple[list[Any], "Pins"]]


def pin(closed: ClosedJaxpr) -> ClosedJaxpr:
    """`closed`, with stored values where rounded constants meet what depends on its inputs."""

    def collect() -> Pins:
        return _collect(closed, [None] * len(closed.in_avals), 1)[1]

    with jax.core.eval_context():
        compute = jax.jit(collect)
        if not jax.tree.leaves(compute.eval_shape()):
            return closed
        distinct: dict[Any, np.ndarray] = {}
        pins = jax.tree.map(lambda array: _stored(np.asarray(array), distinct), compute())
    if not distinct:
        return closed
    return jax.make_jaxpr(lambda *inputs: _replay(closed, inputs, pins))(*closed.in_avals)


def _stored(array: np.ndarray, distinct: dict[Any, np.ndarray]) -> np.ndarray | None:
    """One copy of `array`, without its uniform axes. Floats without a zero decide nothing."""
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.all():
        return None
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if (array == first).all() else array
    key = array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    return distinct.setdefault(key, array.copy())


def _collect(closed: Any, inputs: Sequence[Fixed | None], steps: int) -> tuple[list[Any], Pins]:
    """Run only the constant part of a function, which the scans around it repeat `steps` times."""
    jaxpr, constants = opened(closed)
    given = [None if isinstance(c, jax.core.Tracer) else Fixed(c, False) for c in constants]
    values = dict(zip(jaxpr.constvars + jaxpr.invars, [*given, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return Fixed(atom.val, False) if isinstance(atom, Literal) else values[atom]

    def worth_pinning(value: Fixed | None, atom: Any) -> Any:
        if value is None or not value.rounded:
            return None
        fits = steps * atom.aval.size * atom.aval.dtype.itemsize <= MOST_BYTES
        return value.array if fits else None

    pins: Pins = {}
    for position, equation in enumerate(jaxpr.eqns):
        operands = [read(atom) for atom in equation.invars]
        if all(operands) and is_foldable(equation):
            rounded = rounds(equation) or any(value.rounded for value in operands)
            arrays = bind(equation, [value.array for value in operands])
            outputs: list[Any] = [Fixed(array, rounded) for array in arrays]
        else:
            outputs, inner = _collect_within(equation, operands, steps)
            own = list(map(worth_pinning, operands, equation.invars))
            if jax.tree.leaves((own, inner)):
                pins[position] = own, inner
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars], pins


def _collect_within(equation: Equation, operands: list[Any], steps: int) -> tuple[list[Any], Pins]:
    """Other kinds of function stay closed: no derivative of them shows their constants."""
    name, unknown = equation.primitive.name, [None] * len(equation.outvars)
    if name in PLAIN_CALLS:
        return _collect(equation.params[PLAIN_CALLS[name]], operands, steps)
    return unknown, _collect_scan(equation.params, operands, steps) if name == "scan" else {}


def _collect_scan(params: dict[str, Any], operands: list[Any], steps: int) -> Pins:
    body, length, (first, last) = params["jaxpr"], params["length"], carry_span(params)
    if not isinstance(length, int) or not length:
        return {}
    unknown, _ = spread_through_scan(
        params, [value is None for value in operands], lambda equation: not is_foldable(equation)
    )
    rounded, _ = spread_through_scan(params, [bool(v and v.rounded) for v in operands], rounds)
    arrays = [None if missing else v.array for v, missing in zip(operands, unknown, strict=True)]

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], Pins]:
        pairs = zip(arrays[:first] + carry + slices, rounded, strict=True)
        inputs = [None if array is None else Fixed(array, flag) for array, flag in pairs]
        outputs, pins = _collect(body, inputs, steps * length)
        following = zip(carry, outputs, strict=False)
        return [None if old is None else new.array for old, new in following], pins

    return lax.scan(step, arrays[first:last], arrays[last:], length, params["reverse"])[1]


def _replay(closed: Any, inputs: Sequence[Any], pins: Pins) -> list[Any]:
    jaxpr, constants = opened(closed)
    values = dict(zip(jaxpr.constvars + jaxpr.invars, [*constants, *inputs], strict=True))

    def read(atom: Any, stored: Any = None) -> Any:
        if stored is None:
            return atom.val if isinstance(atom, Literal) else values[atom]
        array = jnp.broadcast_to(stored, atom.aval.shape)
        return varying(array) if atom.aval.mat.varying else array

    for position, equation in enumerate(jaxpr.eqns):
        own, inner = pins.get(position, ([None] * len(equation.invars), {}))
        operands = list(map(read, equation.invars, own))
        changed = jax.tree.leaves(inner)
        outputs = _rebuild(equation, operands, inner) if changed else bind(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _rebuild(equation: Equation, operands: list[Any], pins: Pins) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _rebuild_scan(params, operands, pins)

    def body(*inputs: Any) -> list[Any]:
        return _replay(params[PLAIN_CALLS[name]], inputs, pins)

    if name != "remat2":
        return jax.jit(body)(*operands)
    apart = bool(np.any(params["prevent_cse"]))
    return jax.checkpoint(body, prevent_cse=apart, policy=params["policy"])(*operands)


def _rebuild_scan(params: dict[str, Any], operands: list[Any], pins: Pins) -> list[Any]:
    first, last = carry_span(params)

    def step(carry: list[Any], rows: tuple[list[Any], Pins]) -> tuple[list[Any], list[Any]]:
        slices, changing = rows
        now = jax.tree.map(lambda table, row: table[0] if row is None else row, pins, changing)
        outputs = _replay(params["jaxpr"], operands[:first] + carry + slices, now)
        return outputs[: last - first], outputs[last - first :]

    tables = jax.tree.map(lambda table: table if len(table) > 1 else None, pins)
    settings = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[first:last], (operands[last:], tables), **settings)
    return carry + stacked
