"""What a choice of Hessian provides, and the exact one."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import scalar
from jaxip.linalg.operators import LinearMap, Operator
from jaxip.model import derivatives, terms
from jaxip.model.standard import Model


class Lagrangian(NamedTuple):
    """`objective_weight f + multipliersᵀ r` at one point, over the free variables."""

    model: Model
    primal: Array
    objective_weight: Array
    multipliers: Array
    free: Array
    exactly: Any = True
    """Whether a source that has a cheaper approximation should do without it."""

    @property
    def x(self) -> Array:
        return self.model.variables(self.primal)

    def gradient(self, x: Array) -> Array:
        return self.model.lagrangian(x, self.objective_weight, self.multipliers)[-1]

    def in_user_units(self) -> "Lagrangian":
        """The same function, of the variables as the user has them."""
        form = self.model.form
        plain = form.scales._replace(variables=jnp.ones_like(self.x))
        return self._replace(
            model=self.model.rescaled(plain), primal=self.x * form.scales.variables
        )

    def hold(self, product: derivatives.Function, units: Array | float = 1.0) -> Operator:
        """The Hessian with this product per one of `units`, in the form that the solver wants."""
        x = self.x
        plain = LinearMap((x.size, x.size), x.dtype, product, product, symmetric=True)
        # A fixed variable may sit where its own curvature is infinite.
        weights = jnp.where(self.model.variables(self.free), units, scalar(0, x))
        return self.model.solver.hold_between(plain, weights)


class Hessian:
    """A source of curvature. One that learns from steps keeps a `memory` between iterations."""

    learns: ClassVar[bool] = False
    damped: ClassVar[bool] = False
    """Whether steps get a Levenberg-Marquardt term."""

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
        model, scales = lagrangian.model, lagrangian.model.form.scales
        if solver := model.by_terms:
            weights = (
                lagrangian.objective_weight * scales.objective,
                lagrangian.multipliers * scales.rows,
            )
            x = model.unscaled(lagrangian.x)
            found = terms.hessian(model.program, model.parameters, x, *weights, solver.hessian)
            units = jnp.where(model.variables(lagrangian.free), scales.variables, 0.0)
            return found.between(units, units)
        # With no scale in them, the seeds are constants, and so is all that is linear in them.
        plain = lagrangian.in_user_units()
        product = derivatives.hessian(
            plain.gradient, plain.x, model.program.mode, model.solver.direct
        )
        return lagrangian.hold(product, scales.variables)
