"""What goes into a solve."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxip.jaxutil.arrays import PyTree

Function = Callable[..., PyTree]
Limits = Sequence[PyTree] | Callable[..., Sequence[PyTree]]


@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """An objective that is known to be `½ ‖residuals‖²`."""

    residuals: Function

    def __call__(self, x: PyTree, *args: PyTree) -> Any:
        leaves = jax.tree.leaves(self.residuals(x, *args))
        return sum(jnp.sum(jnp.square(leaf)) for leaf in leaves) / 2


class Term(NamedTuple):
    """One small function that makes up a part of a problem, by acting on many parts of `x`.

    `reads` and `adds_to` get the positions of the entries in place of their values. Each leaf of
    what they return has one row per use.
    """

    function: Callable[..., tuple[Any, PyTree]]
    """From the number of the use, what it reads and `args`, to a cost and to parts of rows."""
    reads: Callable[[PyTree], PyTree]
    """From `x`."""
    adds_to: Callable[[PyTree, PyTree], PyTree]
    """From `eq` and `ineq`."""


@dataclasses.dataclass(frozen=True)
class Deferred:
    """A pair of limits that can be given only once the shapes of `x` are known."""

    pair: Callable[[PyTree], Sequence[PyTree]]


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
        complementary: Returns a pair `(a, b)` of like shape, for which `a ≥ 0`, `b ≥ 0` and
            `a · b = 0` must hold in each entry.
    """

    objective: Function
    eq: Function | None = None
    ineq: Function | None = None
    bounds: Limits | None = None
    ineq_bounds: Limits | None = None
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)
    complementary: Function | None = None

    def __post_init__(self) -> None:
        for name in ("objective", "eq", "ineq", "complementary"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(
                    f"`{name}` must be a function fn(x, *args), not {type(function).__name__}. "
                    "For several constraints, return a list of values from one function."
                )
        if self.ineq_bounds is not None and self.ineq is None:
            raise ValueError("`ineq_bounds` needs `ineq`. For limits on x itself, use `bounds`.")

    def _terms(self) -> Sequence[Term]:
        """Terms that add up to the objective and the rows, if the problem knows any."""
        return ()

    def _integration_error(self) -> Function | None:
        """If the problem integrates, a function that estimates the error of each step."""
        return None

    def _is_partial(self, x0: PyTree) -> bool:
        """Whether this start lacks variables that the problem can add."""
        return False

    def _missing(self, x0: PyTree, *args: PyTree) -> PyTree:
        """Arrays with the shapes of those that depend on `args`."""
        raise NotImplementedError

    def _completed(self, x0: PyTree, missing: PyTree, dtype: Any) -> PyTree:
        """The whole start. `missing` holds zeros, and the leaves of `x0` may be a batch's."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled solvers cannot be pickled.
        limits = self.bounds, self.ineq_bounds
        return Problem, (self.objective, self.eq, self.ineq, *limits, self.complementary)
