"""A `vmap` that keeps the batch as the last axis of every array.

`jax.vmap` puts the batch first, so a CPU vectorises along each instance's few entries. With the
batch last, every operation is a long contiguous loop over instances. This module evaluates a
traced function in that layout. Loops also pass down which instances are live, so a finished
instance keeps no inner loop running. An operation without a rule here goes through `jax.vmap`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxip.backends.xla import bundles, passes
from jaxip.jaxutil import branches
from jaxip.jaxutil.arrays import PyTree, count, select, stack, stored
from jaxip.jaxutil.loops import varying, while_loop
from jaxip.jaxutil.primitives import (
    ELEMENTWISE,
    PLAIN_CALLS,
    Equation,
    bind,
    carry_span,
    evaluate,
    spread_through_scan,
)
from jaxip.jaxutil.shards import reshaped

# Their parameters count axes from the front, so one more axis at the back changes nothing.
AXIS_BLIND = frozenset(
    """argmax argmin concatenate cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev split squeeze stack unstack""".split()
)
FUSED_CONTRACTION = 4096  # Multiplications per instance up to which a product is spelled out.


class Value(NamedTuple):
    array: Any
    batched: bool


def apply(
    function: Callable[..., PyTree],
    inputs: Sequence[PyTree],
    batched: Sequence[PyTree],
    live: Array,
    reversible: bool = False,
) -> PyTree:
    """`function(*inputs)` for each instance, with the batch last on every output.

    `batched` is a prefix of `inputs` that says which have the batch as their last axis. `live`
    has one flag per instance, and the outputs of the others are unspecified. Only if
    `reversible` may JAX take a reverse derivative of the result.
    """
    leaves, structure = jax.tree.flatten(tuple(inputs))
    flags = jax.tree.leaves(jax.tree.broadcast(tuple(batched), tuple(inputs)))
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, map(_instance_type, map(Value, leaves, flags)))
    )
    outputs = Lanes(live, reversible).run(jaxpr, leaves, flags)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _instance_type(value: Value) -> Any:
    kind = jax.typeof(value.array)
    return reshaped(kind, kind.shape[:-1]) if value.batched else kind


class Lanes(NamedTuple):
    live: Array
    reversible: bool = False
    threshold: Any = 0
    """An instance waits with a costly phase while more others than this go on."""
    on_cpu: bool = True
    within: passes.Pass | None = None
    """The pass through a rare branch that is under way."""

    def run(
        self, jaxpr: ClosedJaxpr, inputs: Sequence[Array], batched: Sequence[bool]
    ) -> list[Array]:
        """As `apply`, for a function that is traced already."""
        return list(map(self.spread, self.evaluate(jaxpr, list(map(Value, inputs, batched)))))

    def only(self, live: Array) -> "Lanes":
        return self._replace(live=live)

    @property
    def width(self) -> int:
        return self.live.size

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """`value` with the batch axis, and broadcast to `shape` per instance."""
        array = value.array if value.batched else lax.expand_dims(value.array, [-1])
        return jnp.broadcast_to(
            array, (*(array.shape[:-1] if shape is None else shape), self.width)
        )

    def confine(self, value: Value) -> Value:
        """`value` in the live instances alone, so that no NaN flows back to it from the others."""
        if not jnp.issubdtype(jax.typeof(value.array).dtype, jnp.inexact):
            return value
        array = self.spread(value)
        live = jnp.broadcast_to(self.live, array.shape)
        return Value(lax.select(live, array, jnp.zeros_like(array)), True)

    def handed_in(self, values: list[Value]) -> Callable[[], list[Value]]:
        """What gives these `values` within a loop or a branch."""
        if self.on_cpu or self.within:
            return lambda: values
        wide = [value.array if value.batched else None for value in values]
        bundler = bundles.Bundler(wide)
        packed = stored(bundler.pack(wide))  # Else XLA moves the packing into the loop.
        return lambda: [
            value if array is None else Value(array, True)
            for value, array in zip(values, bundler.unpack(packed), strict=True)
        ]

    def evaluate(self, closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        return evaluate(closed, inputs, self.equation, lambda constant: Value(constant, False))

    def equation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, arrays = equation.primitive.name, [value.array for value in inputs]
        # A checkpoint matters only to a reverse derivative.
        if name in PLAIN_CALLS and not (self.reversible and name == "remat2"):
            return self.evaluate(equation.params[PLAIN_CALLS[name]], inputs)
        if not any(value.batched for value in inputs):
            return [Value(output, False) for output in bind(equation, arrays)]
        if name == "optimization_barrier":
            return list(map(Value, bind(equation, arrays), (value.batched for value in inputs)))
        if name == "branch":
            return self.rarely(equation.params, inputs)
        if name == "cond":
            return self.branch(equation, inputs)
        if name == "scan":
            return self.scan(equation.params, inputs)
        # A loop that `vmap` has already been over has a flag for each row, and no rule here.
        is_loop = name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape
        outputs = self.loop(equation.params, inputs) if is_loop else self.rule(equation, inputs)
        if outputs is None:
            axes = tuple(-1 if value.batched else None for value in inputs)
            outputs = jax.vmap(lambda *a: bind(equation, a), axes, -1)(*arrays)
        return [Value(output, True) for output in outputs]

    def rule(self, equation: Equation, inputs: list[Value]) -> Sequence[Array] | None:
        name, params = equation.primitive.name, equation.params
        if name in ELEMENTWISE:
            shape = equation.outvars[0].aval.shape
            return bind(equation, [self.spread(value, shape) for value in inputs])
        if name in AXIS_BLIND:
            return bind(equation, [self.spread(value) for value in inputs])
        if name == "dot_general":
            return self.contract(equation, inputs)
        if name in ("gather", "scatter", "scatter-add", "scatter-max") and not inputs[1].batched:
            return self.indexed(equation, inputs)
        array, rank, width = inputs[0].array, jnp.ndim(inputs[0].array) - 1, self.width
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(params["shape"]))
            return [lax.broadcast_in_dim(array, (*params["shape"], width), axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(array, (*params["new_sizes"], width))]
        if name == "transpose":
            return [lax.transpose(array, (*params["permutation"], rank))]
        if name == "dynamic_slice" and not any(value.batched for value in inputs[1:]):
            starts = [value.array for value in inputs[1:]]
            sizes = (*params["slice_sizes"], width)
            return bind(equation, [array, *starts, starts[0].dtype.type(0)], slice_sizes=sizes)
        if name == "dynamic_update_slice" and not any(value.batched for value in inputs[2:]):
            starts = [value.array for value in inputs[2:]]
            return bind(equation, [*map(self.spread, inputs[:2]), *starts, starts[0].dtype.type(0)])
        return None

    def indexed(self, equation: Equation, inputs: list[Value]) -> Sequence[Array]:
        """Gather or scatter whole runs of instances, at indices that they share."""
        params, numbers = equation.params, equation.params["dimension_numbers"]
        arrays = [self.spread(inputs[0]), inputs[1].array, *map(self.spread, inputs[2:])]
        if equation.primitive.name == "gather":
            last = equation.outvars[0].aval.ndim
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, last))
            sizes = (*params["slice_sizes"], self.width)
            return bind(equation, arrays, dimension_numbers=numbers, slice_sizes=sizes)
        window = (*numbers.update_window_dims, arrays[2].ndim - 1)
        return bind(equation, arrays, dimension_numbers=numbers._replace(update_window_dims=window))

    def contract(self, equation: Equation, inputs: list[Value]) -> Sequence[Array] | None:
        """A small matrix product as a multiplication and a sum."""
        (summed, shared), result = equation.params["dimension_numbers"], equation.outvars[0].aval
        shapes = [atom.aval.shape for atom in equation.invars]
        inner = tuple(shapes[0][axis] for axis in summed[0])
        if math.prod(result.shape + inner) > FUSED_CONTRACTION or result.dtype == bool:
            return None
        factors, position = [], len(shared[0])
        for value, shape, sums, shares in zip(inputs, shapes, summed, shared, strict=True):
            own = [axis for axis in range(len(shape)) if axis not in (*sums, *shares)]
            array = lax.transpose(self.spread(value), (*sums, *shares, *own, len(shape)))
            lead = len(inner) + len(shares)
            first = len(inner) + position
            axes = (*range(lead), *range(first, first + len(own)), len(inner) + result.ndim)
            full = (*inner, *result.shape, self.width)
            factors.append(lax.broadcast_in_dim(array.astype(result.dtype), full, axes))
            position += len(own)
        return [jnp.sum(factors[0] * factors[1], tuple(range(len(inner))), result.dtype)]

    def rarely(self, params: dict[str, Any], inputs: list[Value]) -> list[Value]:
        body = ClosedJaxpr(params["body"], [])
        flag, operands, otherwise = branches.split(inputs, body.jaxpr)
        taking, kept = self.live & self.spread(flag), list(map(self.spread, otherwise))
        if params["use"] is branches.Use.PATIENT:
            taking = jnp.where(count(jnp.sum(taking)) > self.threshold, taking, self.live)

        always = not params["use"].is_seldom or self.within is not None
        always |= not self.on_cpu and branches.is_light(body.jaxpr)
        given = (lambda: operands) if always else self.handed_in(operands)

        def compute(live: Array, within: passes.Pass | None) -> list[Array]:
            fresh = self._replace(live=live, within=within).evaluate(body, given())
            return list(map(self.spread, fresh))

        def merge() -> list[Array]:
            return select(taking, compute(taking, self.within), kept)

        if always:
            outputs = merge()
        elif self.on_cpu:
            outputs = lax.cond(jnp.any(taking), merge, lambda: varying(kept))
        elif passes.suit(body.eqns):
            outputs = passes.run(taking, compute, kept)
        else:
            outputs = bundles.cond(jnp.any(taking), merge, kept)
        return [Value(output, True) for output in outputs]

    def branch(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        """Run each branch only if a live instance takes it."""
        outputs = [jnp.zeros((*v.aval.shape, self.width), v.aval.dtype) for v in equation.outvars]
        for number, jaxpr in enumerate(equation.params["branches"]):
            taking = self.only(self.live & (self.spread(inputs[0]) == number))

            def merge(kept: list[Array], taking: Lanes = taking, jaxpr: Any = jaxpr) -> list[Array]:
                guarded = self.reversible and inputs[0].batched
                operands = list(map(taking.confine, inputs[1:])) if guarded else inputs[1:]
                fresh = [self.spread(value) for value in taking.evaluate(jaxpr, operands)]
                return select(taking.live, fresh, kept) if kept else fresh

            if number == 0 and not jaxpr.eqns:
                outputs = merge([])
            else:
                outputs = lax.cond(jnp.any(taking.live), merge, lambda kept: kept, outputs)
        return [Value(output, True) for output in outputs]

    def loop(self, params: dict[str, Any], inputs: list[Value]) -> Sequence[Array]:
        """A `while` loop that runs until no live instance wants another trip."""
        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        constants = self.handed_in(inputs[tests:steps])

        def wanted(live: Array, carry: list[Array]) -> Array:
            values = inputs[:tests] + [Value(array, True) for array in carry]
            (flags,) = self._replace(live=live, within=None).evaluate(params["cond_jaxpr"], values)
            return live & self.spread(flags)

        def step(live: Array, carry: list[Array]) -> list[Array]:
            values = constants() + [Value(array, True) for array in carry]
            return list(map(self.spread, self.only(live).evaluate(params["body_jaxpr"], values)))

        def trip(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            live, carry = state
            carry = select(live, step(live, carry), carry)
            return wanted(live, carry), carry

        start = [self.spread(value) for value in inputs[steps:]]
        if self.within:
            return self.within.loop(self.live, wanted, step, start)
        repeat = while_loop if self.on_cpu else bundles.while_loop
        return repeat(lambda state: jnp.any(state[0]), trip, (wanted(self.live, start), start))[1]

    def scan(self, params: dict[str, Any], inputs: list[Value]) -> list[Value]:
        first, last = carry_span(params)
        # Counters stay shared, so that what they index is a slice and not a gather.
        flags, _ = spread_through_scan(params, [value.batched for value in inputs])

        def carried(values: Sequence[Value]) -> list[Array]:
            pairs = zip(values, flags[first:last], strict=False)
            return varying([self.spread(value) if wide else value.array for value, wide in pairs])

        def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            values = inputs[:first] + list(map(Value, carry + slices, flags[first:]))
            outputs = self.evaluate(params["jaxpr"], values)
            return carried(outputs), [self.spread(value) for value in outputs[last - first :]]

        given = step, carried(inputs[first:last]), [value.array for value in inputs[last:]]
        if not self.on_cpu and passes.is_short(params):
            carry, stacked = _unrolled(*given, params["length"], params["reverse"])
        else:
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            carry, stacked = lax.scan(*given, **options)
        return list(map(Value, carry, flags[first:last])) + [Value(a, True) for a in stacked]


def _unrolled(
    step: Callable[..., Any], carry: list[Array], sequences: list[Array], length: int, reverse: bool
) -> tuple[list[Array], list[Array]]:
    """`lax.scan`, which traces each step anew."""
    rows = {}
    for number in range(length)[:: -1 if reverse else 1]:
        carry, rows[number] = step(carry, [sequence[number] for sequence in sequences])
    return carry, [stack(column) for column in zip(*map(rows.get, range(length)), strict=True)]
