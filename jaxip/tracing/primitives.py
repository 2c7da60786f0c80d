"""What the two interpreters of traced functions share: batching and sparsity analysis."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

Equation = Any  # `JaxprEqn`, whose stubs hide the shapes.

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq exp expm1
    fence ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow pvary
    rem rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)


def bind(equation: Equation, arrays: Sequence[Any], **changes: Any) -> list[Array]:
    params = equation.primitive.get_bind_params({**equation.params, **changes})
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*arrays, **params)
    return outputs if equation.primitive.multiple_results else [outputs]


def carry_span(params: dict[str, Any]) -> tuple[int, int]:
    """Where the carry begins and ends among a scan's inputs. JAX has recorded this in two ways."""
    if "ft_in" in params:
        constants, carry, _ = map(len, params["ft_in"].unpack())
    else:
        constants, carry = params["num_consts"], params["num_carry"]
    return constants, constants + carry


def spread_through_scan(
    params: dict[str, Any], flags: Sequence[bool]
) -> tuple[list[bool], list[bool]]:
    """Which inputs and which outputs of a scan's body may depend on its flagged inputs."""
    first, last = carry_span(params)
    inputs = list(flags)
    for _ in range(last - first):
        outputs = _reached(params["jaxpr"], inputs)
        inputs[first:last] = [a or b for a, b in zip(inputs[first:last], outputs, strict=False)]
    return inputs, inputs[first:last] + _reached(params["jaxpr"], inputs)[last - first :]


def _reached(closed: ClosedJaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the flagged inputs."""
    marked = {var for var, flag in zip(closed.jaxpr.invars, flags, strict=True) if flag}

    def is_marked(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in marked

    for equation in closed.jaxpr.eqns:
        if any(map(is_marked, equation.invars)):
            marked.update(equation.outvars)
    return [is_marked(atom) for atom in closed.jaxpr.outvars]
