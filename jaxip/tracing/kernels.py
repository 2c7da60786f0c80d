"""Hints on where XLA's CPU compiler should cut a program into kernels. None changes a value."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxip.tracing.primitives import ELEMENTWISE, Equation

T = TypeVar("T")

NEWEST_TESTED_JAX = (0, 12)  # The hints are no stable interface, so no later version gets them.
REARRANGING = frozenset(
    "broadcast_in_dim concatenate pad reshape slice split squeeze stack transpose unstack".split()
)
# Rough costs per entry, in additions, of what XLA recomputes freely though it should not.
COSTS = {"sin": 100, "cos": 100, "concatenate": 4, "pad": 4, "stack": 4, "fence": 0}
UNREPEATED = frozenset("div exp expm1 log log1p pow rsqrt sqrt tanh".split())
BROADCAST_WORK, SHARED_WORK = 4, 30
# What XLA can compile inside another kernel. It hands larger sums and products to a library.
EMBEDDABLE = (ELEMENTWISE | REARRANGING).union(
    """bitcast_convert_type branch cond custom_jvp_call custom_vmap_call dynamic_slice
    dynamic_update_slice gather iota jit optimization_barrier rev scan shift_left
    shift_right_arithmetic shift_right_logical shortcut while xla_metadata_value""".split()
)
EMBEDDABLE_IF_SMALL = frozenset(
    """argmax argmin cumsum dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()
)
SMALL_PRODUCT, SMALL_REDUCTION = 64, 2048  # Entries of an operand.
LIBRARY_LENGTH = 8


def hinting() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] <= NEWEST_TESTED_JAX


def work(primitive: str, operands: Sequence[int]) -> int:
    """What XLA would redo each time it fuses this result into another kernel."""
    if primitive in UNREPEATED or primitive not in ELEMENTWISE | REARRANGING:
        return 0
    return COSTS.get(primitive, int(primitive in ELEMENTWISE)) + sum(operands)


_opaque = jax.jit(lax.optimization_barrier)


def store(array: Array) -> Array:
    """`array`, computed once and kept in memory.

    XLA drops barriers before it fuses, but it fuses nothing through a call that stays a call.
    """
    return set_xla_metadata(_opaque(array), inlineable=False) if hinting() else array


def as_one(compute: Callable[[], T]) -> T:
    """`compute()`, as a single kernel if XLA can make it one. It has no reverse derivative.

    Loops of tiny operations otherwise spend most of their time on launching each.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def plain(inputs: list[Any]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    # XLA aborts if a kernel does not use an input. An inner call is a use that it cannot simplify
    # away, and the barrier keeps it from replacing an input with a constant.
    def one_kernel(inputs: list[Any]) -> list[Array]:
        return set_xla_metadata(jax.jit(plain)(inputs), inlineable=False)

    @jax.custom_batching.custom_vmap
    def hinted(inputs: list[Any]) -> list[Array]:
        outputs = jax.jit(one_kernel)(lax.optimization_barrier(inputs))
        return set_xla_metadata(outputs, inlineable=False, xla_cpu_small_call=True)

    # Batching brings in scatters and larger sums, so it drops the hint.
    @hinted.def_vmap
    def batched(_: int, flags: list[Any], inputs: list[Any]) -> tuple[list[Array], list[bool]]:
        outputs = jax.vmap(plain, ([0 if flag else None for flag in flags[0]],))(inputs)
        return outputs, [True] * len(outputs)

    run = hinted if hinting() and _embeddable(closed.jaxpr) else plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts))


def is_one(equation: Equation) -> bool:
    """Whether this is the call that `as_one` makes."""
    return equation.primitive.name == "jit" and equation.params["name"] == "one_kernel"


def is_hint(equation: Equation) -> bool:
    return equation.primitive.name == "xla_metadata_value" and "inlineable" in dict(
        equation.params["xla_metadata_kvs"]
    )


def _is_for_library(product: Equation) -> bool:
    """Whether both factors are matrices, and not tiny ones."""
    summed, shared = product.params["dimension_numbers"]
    lengths = [math.prod(product.invars[0].aval.shape[axis] for axis in summed[0])]
    for factor, sums, shares in zip(product.invars, summed, shared, strict=True):
        shape = factor.aval.shape
        lengths.append(math.prod(n for i, n in enumerate(shape) if i not in (*sums, *shares)))
    return min(lengths) > 1 and max(lengths) >= LIBRARY_LENGTH


def _embeddable(jaxpr: Any) -> bool:
    def allowed(equation: Equation) -> bool:
        name = equation.primitive.name
        if name in EMBEDDABLE_IF_SMALL:
            small = SMALL_PRODUCT if name == "dot_general" else SMALL_REDUCTION
            fits = all(operand.aval.size <= small for operand in equation.invars)
            return fits and not (name == "dot_general" and _is_for_library(equation))
        return name in EMBEDDABLE and all(map(_embeddable, jaxprs_in_params(equation.params)))

    return all(map(allowed, jaxpr.eqns))
