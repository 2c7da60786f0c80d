"""Operations that have no rule. The host computes them, and the rest stays machine code."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxip.compiler import encodings, ir
from jaxip.compiler.arrays import Arrays, Value
from jaxip.compiler.graph import Node, Unsupported
from jaxip.compiler.ir import BOOL, STOP
from jaxip.jaxutil.primitives import Equation, bind, inner_equations, signature

USER_CODE = ("debug_print", "ffi_call")
# Any other effect needs more than that its operation is run, as an order or a reference does.
PLAIN_EFFECTS = ("DebugEffect", "FfiEffect", "IOEffect")


@dataclasses.dataclass(frozen=True)
class Callee:
    """An equation, as a function of encoded arrays. Empty ones are left out on both sides."""

    key: Hashable
    equations: Sequence[Equation] = dataclasses.field(compare=False)
    """It, and then those that it lies in."""
    reason: str = dataclasses.field(compare=False)

    @property
    def equation(self) -> Equation:
        return self.equations[0]

    def __str__(self) -> str:
        return self.equation.primitive.name

    @property
    def operands(self) -> list[Any]:
        """Their types."""
        return [encodings.kind_of(atom.aval) for atom in self.equation.invars if atom.aval.size]

    def __call__(self, *operands: Array) -> list[Array]:
        supply = iter(operands)
        inputs = [
            _decoded(next(supply) if atom.aval.size else encodings.blank(atom), atom.aval.dtype)
            for atom in self.equation.invars
        ]
        return [_encoded(result) for result in bind(self.equation, inputs) if result.size]


def calls_user(equation: Equation) -> bool:
    """Whether it runs code that JAX has not traced, which may mind where it is called."""
    name = equation.primitive.name
    return (
        "callback" in name or name in USER_CODE or any(map(calls_user, inner_equations(equation)))
    )


def call(
    arrays: Arrays, equations: Sequence[Equation], inputs: Sequence[Value], reason: str
) -> list[Value]:
    """The results of the first of these nested `equations`, from the host."""
    equation = equations[0]
    if any(type(effect).__name__ not in PLAIN_EFFECTS for effect in equation.effects):
        raise Unsupported("its effect is ordered, or is no call to the host")
    callee = Callee(signature(equation), equations, reason)
    args = tuple(_in_work_memory(arrays, value) for value in inputs if value.size)
    if equation.effects:
        arrays.effects.append(node := arrays.fresh("call", BOOL, 1, args, callee))
    else:
        node = arrays.node("call", BOOL, 1, args, callee)
    return _replies(arrays, node, list(map(encodings.blank, equation.outvars)))


def refuse(program: ir.Program) -> None:
    """For code that has no host: raise `Unsupported` if it leaves an operation to one."""
    for each in ir.walk(program.body):
        if isinstance(each, ir.Call) and each.callee != STOP:
            error = Unsupported(each.callee.reason)
            error.equations += each.callee.equations
            raise error


def should_stop(arrays: Arrays, equation: Equation) -> list[Value]:
    arrays.effects.append(node := arrays.fresh("call", BOOL, 1, (), STOP))
    return _replies(arrays, node, list(map(encodings.blank, equation.outvars)))


def _replies(arrays: Arrays, call: Node, blanks: Sequence[Any]) -> list[Value]:
    if call not in arrays.replies:
        arrays.replies[call] = [
            arrays.fresh("reply", a.dtype, a.size, (call,), None, call.block)
            for a in blanks
            if a.size
        ]
    supply = iter(arrays.replies[call])
    return [arrays.of_node(next(supply), a.shape) if a.size else a for a in blanks]


def _in_work_memory(arrays: Arrays, value: Value) -> Node:
    whole = arrays.contiguous(value)
    return (
        whole if whole.op == "assemble" else arrays.node("copy", whole.dtype, whole.size, (whole,))
    )


def _decoded(array: Any, dtype: Any) -> Array:
    if encodings.is_key(dtype):
        return jax.random.wrap_key_data(array, dtype=dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(array[..., 0], array[..., 1])
    return lax.bitcast_convert_type(array, dtype) if dtype in encodings.HALVES else array


def _encoded(array: Array) -> Array:
    if encodings.is_key(array.dtype):
        return jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        return jnp.stack([array.real, array.imag], -1)
    return lax.bitcast_convert_type(array, jnp.uint16) if array.dtype in encodings.HALVES else array
