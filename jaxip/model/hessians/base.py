"""What a choice of Hessian provides, and the exact one."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.linalg.operators import LinearMap, Operator
from jaxip.model import derivatives
from jaxip.model.standard import Model


class Lagrangian(NamedTuple):
    """`objective_weight f + multipliersᵀ r` at one point, over the free variables."""

    model: Model
    primal: Array
    objective_weight: Array
    multipliers: Array
    free: Array

    @property
    def x(self) -> Array:
        return self.model.variables(self.primal)

    def gradient(self, x: Array) -> Array:
        return self.model.lagrangian(x, self.objective_weight, self.multipliers)[-1]

    def hold(self, product: derivatives.Function) -> Operator:
        """The Hessian with this product, in the form that the linear solver wants."""
        x, free = self.x, self.model.variables(self.free)

        def times(vector: Array) -> Array:
            # A fixed variable may sit where its own curvature is infinite.
            return jnp.where(free, product(jnp.where(free, vector, 0.0)), 0.0)

        return self.model.solver.hold(
            LinearMap((x.size, x.size), x.dtype, times, times, symmetric=True)
        )


class Hessian:
    """A source of curvature. One that learns from steps keeps a `memory` between iterations."""

    learns: ClassVar[bool] = False

    def init(self, x: Array) -> Any:
        return None

    def update(self, memory: Any, step: Array, change: Array) -> Any:
        """Learn from a step, and the change that it made in the Lagrangian's gradient."""
        return memory

    def operator(self, lagrangian: Lagrangian, memory: Any) -> Operator:
        raise NotImplementedError


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Exact(Hessian):
    """Second derivatives from JAX."""

    def operator(self, lagrangian: Lagrangian, memory: Any) -> Operator:
        mode = lagrangian.model.program.mode
        return lagrangian.hold(derivatives.hessian(lagrangian.gradient, lagrangian.x, mode))
