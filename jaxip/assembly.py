"""Put a driver together, and choose what the user left open."""

import jax
import jax.numpy as jnp

from jaxip.control import varying
from jaxip.driver import Driver
from jaxip.linalg.dense import Dense
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.methods.restoring import Restoring
from jaxip.model import derivatives
from jaxip.model.hessians.base import Exact, Hessian
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.program import Parameters, Program
from jaxip.options import Choices


def assemble(program: Program, parameters: Parameters, choices: Choices) -> Driver:
    method, hessian = choices.method, choices.hessian
    if isinstance(hessian, Exact) and not _twice_differentiable(program, parameters):
        hessian = _without_second_derivatives(choices)
    solver = choices.linear_solver or Dense()
    return Driver(
        program, method if isinstance(method, GradientFlow) else Restoring(method), solver, hessian
    )


def _without_second_derivatives(choices: Choices) -> Hessian:
    return LBFGS() if choices.method.keeps_inequalities else FiniteDifference()


def _twice_differentiable(program: Program, parameters: Parameters) -> bool:
    """Only a custom derivative rule can end the chain after one derivative."""
    functions = program.objective.jaxpr.jaxpr, program.rows.jaxpr.jaxpr
    if not program.reverse_only and not any(
        derivatives.uses(f, "pure_callback") for f in functions
    ):
        return True

    def product(x: jax.Array) -> jax.Array:
        def total(x: jax.Array) -> jax.Array:
            return program.objective(parameters, x) + jnp.sum(program.rows(parameters, x))

        return derivatives.hessian(total, x, program.reverse_only)(x)

    try:
        jax.eval_shape(product, varying(jnp.zeros(program.variables, program.dtype)))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
