"""The patterns of a program's Jacobian and of its Lagrangian's Hessian."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from scipy import sparse

from jaxip.linalg.vectors import dot
from jaxip.model import derivatives
from jaxip.model.program import Parameters, Program
from jaxip.model.sparsity.analysis import pattern
from jaxip.tracing.loops import varying

Pattern: TypeAlias = sparse.csr_array | None


def jacobian(program: Program, parameters: Parameters) -> Pattern:
    x, multipliers = _inputs(program)
    by_rows = program.rows.reverse_only

    def product(vector: Array, parameters: Parameters, x: Array) -> Array:
        _, products = derivatives.jacobian(lambda x: program.rows(parameters, x), x, by_rows)
        return products.transpose_times(vector) if by_rows else products.times(vector)

    found = pattern(product, multipliers if by_rows else x, parameters, x)
    return found.T.tocsr() if by_rows and found is not None else found


def hessian(program: Program, parameters: Parameters) -> Pattern:
    x, multipliers = _inputs(program)

    def product(vector: Array, parameters: Parameters, x: Array, multipliers: Array) -> Array:
        def lagrangian(x: Array) -> Array:
            return program.objective(parameters, x) + dot(multipliers, program.rows(parameters, x))

        return derivatives.hessian(lagrangian, x, program.reverse_only)(vector)

    found = pattern(product, x, parameters, x, multipliers)
    # The pattern and its transpose each cover the true one, so their overlap does too.
    return None if found is None else found.multiply(found.T).tocsr()


def _inputs(program: Program) -> list[Any]:
    """The types of a point and of the multipliers."""
    sizes = program.variables, program.equalities + program.inequalities
    return [jax.typeof(varying(jnp.zeros(size, program.dtype))) for size in sizes]
