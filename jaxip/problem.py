"""What goes into a solve."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxip.tracing.arrays import PyTree

Function = Callable[..., PyTree]
Limits = Sequence[PyTree] | Callable[..., Sequence[PyTree]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` subject to `eq == 0`, `ineq` within its limits, and bounds on `x`.

    Every function is called as `fn(x, *args)`. `x`, each argument and each constraint's value
    may be any pytree. Problems that differ only in their numbers share compiled solvers.

    Attributes:
        objective: Returns a scalar.
        eq: Returns values that must be zero.
        ineq: Returns values that must lie within `ineq_bounds`.
        bounds: `(lower, upper)` on `x`, or a function `fn(*args)` that returns the pair. A side
            is `None`, a scalar, an array or a pytree prefix. Limits may be infinite or equal.
        ineq_bounds: The same for `ineq`. The default is `(-inf, 0)`.
    """

    objective: Function
    eq: Function | None = None
    ineq: Function | None = None
    bounds: Limits | None = None
    ineq_bounds: Limits | None = None
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("objective", "eq", "ineq"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(
                    f"`{name}` must be a function fn(x, *args), not {type(function).__name__}. "
                    "For several constraints, return a list of values from one function."
                )
        if self.ineq_bounds is not None and self.ineq is None:
            raise ValueError("`ineq_bounds` needs `ineq`. For limits on x itself, use `bounds`.")

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled solvers cannot be pickled.
        return Problem, (self.objective, self.eq, self.ineq, self.bounds, self.ineq_bounds)
