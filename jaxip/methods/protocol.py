"""What the driver gives a method, and what it asks of it."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.linalg.kkt import KKT
from jaxip.methods.parts.iterate import Iterate, Point, evaluate, inward
from jaxip.model.hessians.base import Exact, Hessian
from jaxip.model.standard import Linearization, Model


class Context(NamedTuple):
    """One iteration's view of the problem."""

    model: Model
    local: Linearization
    elasticity: Array
    """Zero, or `ν` during restoration, whose objective is `‖r‖² / 2ν` in place of `f`."""
    tol: Array
    barrier_floor: Array
    stationary: Array
    """The first-order conditions hold, so only negative curvature can help."""
    active: Array
    """A step is wanted. A batch runs finished instances too, and they must start no search."""
    struggling: Any = np.False_
    """The solve has taken so long that cheap shortcuts may be the cause."""
    real_time: bool = False
    """No step may be taken back."""
    barrier_range: Any = np.inf
    """Per unknown, the gap from which its barriers are flat."""
    has_jammed: Any = np.False_
    """Restoration has been needed since the iterate was last feasible."""

    @property
    def restoring(self) -> Array:
        return self.elasticity > 0

    @property
    def objective_weight(self) -> Array:
        return (~self.restoring).astype(self.elasticity.dtype)

    def barrier_gradient(self, iterate: Iterate) -> Array:
        """A bound pushes with `μ (1 / gap − 1 / L)` within the range `L`, and never pulls."""
        return -inward(iterate.barrier * jnp.maximum(iterate.nearness - 1 / self.barrier_range, 0))

    def here(self, iterate: Iterate) -> Point:
        return Point(iterate.primal, iterate.gaps, self.local.objective, self.local.residual)

    def evaluate(self, iterate: Iterate, step: Array) -> Point:
        point = evaluate(self.model, iterate, step)
        # Multiplying keeps a NaN, so restoration too stays where the objective is defined.
        return point._replace(objective=self.objective_weight * point.objective)


class Plan(NamedTuple):
    """The KKT matrix that a method wants factored."""

    multipliers: Array
    """At which to take the Lagrangian's Hessian."""
    hessian_weight: Array
    diagonal: Array
    row_diagonal: Array
    convexify: Array
    """Whether to shift the Hessian until the inertia is right."""


class Step(NamedTuple):
    """The outcome of one iteration of a method."""

    iterate: Iterate
    state: Any
    fraction: Array
    """How much of the intended step was taken: one for all, zero if the search failed."""
    evaluations: Array
    curved: Any = np.False_
    """Whether the step followed negative curvature."""
    factorizations: Any = np.int32(0)
    """Beyond the one that the driver made."""
    estimate_multipliers: Any = np.False_
    """Whether the next iteration should begin with least-squares multipliers."""
    reach: Any = 1.0
    """The share of the violation that the intended step would remove, to first order."""
    tentative: Any = np.False_
    """Whether the method may yet take the step back, for which it must keep its state."""
    on_curve: Any = np.False_
    """Whether the step ended on the gradient-flow curve, and not along the Newton step."""
    in_region: Any = np.False_
    """Whether it was a trust-region step."""


class Method:
    """An interior-point method. Each iteration is `prepare`, one factorisation, and `step`."""

    @property
    def default_hessian(self) -> Hessian:
        return Exact()

    @property
    def keeps_inequalities(self) -> bool:
        """Whether the objective is evaluated only inside the inequalities that hold at first."""
        return False

    def init(self, iterate: Iterate) -> Any:
        """The state that the method carries between iterations."""
        raise NotImplementedError

    def prepare(self, context: Context, iterate: Iterate, state: Any) -> tuple[Iterate, Any, Plan]:
        """Update the barrier parameters, and say which matrix to factor."""
        raise NotImplementedError

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: Any) -> Step:
        raise NotImplementedError


def check_setting(name: str, value: Any, may_be_zero: bool = False) -> None:
    """A method's number must be one that is known while tracing, finite and positive."""
    if not (
        isinstance(value, numbers.Real) and 0 <= float(value) < np.inf and (value or may_be_zero)
    ):
        least = "zero or positive" if may_be_zero else "positive"
        raise ValueError(f"`{name}` must be {least}, finite and not traced, not {value!r}.")
