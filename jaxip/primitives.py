"""What the two interpreters of traced functions share: batching and sparsity analysis."""

from collections.abc import Sequence
from typing import Any

from jax import Array

Equation = Any  # `JaxprEqn`, whose stubs hide the shapes.

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq exp expm1 ge
    gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow pvary rem rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)


def bind(equation: Equation, arrays: Sequence[Any], **changes: Any) -> list[Array]:
    params = equation.primitive.get_bind_params({**equation.params, **changes})
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*arrays, **params)
    return outputs if equation.primitive.multiple_results else [outputs]
