"""The patterns of a program's Jacobian and of its Lagrangian's Hessian."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from scipy import sparse

from jaxip.jaxutil.arrays import scalar
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.reversal import NO_RULE
from jaxip.model import derivatives, terms
from jaxip.model.program import Parameters, Program
from jaxip.model.sparsity.analysis import pattern

Pattern: TypeAlias = sparse.csr_array | None


def jacobian(program: Program, parameters: Parameters) -> Pattern:
    if program.terms:
        return terms.jacobian_pattern(program)
    x, multipliers = _inputs(program)
    mode = program.rows.mode
    by_rows = mode is derivatives.Mode.REVERSE

    def product(vector: Array, parameters: Parameters, x: Array) -> Array:
        _, products = derivatives.jacobian(lambda x: program.rows(parameters, x), x, mode)
        return products.transpose_times(vector) if by_rows else products.times(vector)

    found = pattern(product, multipliers if by_rows else x, parameters, x)
    return found.T.tocsr() if by_rows and found is not None else found


def hessian(program: Program, parameters: Parameters) -> Pattern:
    if program.terms:
        return terms.hessian_pattern(program)
    x, multipliers = _inputs(program)
    found = pattern(functools.partial(hessian_product, program), x, parameters, x, multipliers)
    # The pattern and its transpose each cover the true one, so their overlap does too.
    return None if found is None else found.multiply(found.T).tocsr()


def has_hessian(program: Program, parameters: Parameters) -> bool:
    """Only a custom derivative rule can end the chain after one derivative."""
    if not program.uses("custom_vjp_call", "pure_callback", "ffi_call"):
        return True
    x, multipliers = _inputs(program)
    try:
        jax.eval_shape(functools.partial(hessian_product, program), x, parameters, x, multipliers)
    except NO_RULE:
        return False
    return True


def hessian_product(
    program: Program, vector: Array, parameters: Parameters, x: Array, multipliers: Array
) -> Array:
    def gradient(x: Array) -> Array:
        pull, push = (
            derivatives.gradient(functools.partial(part, parameters), x, weights, part.mode)[1]
            for part, weights in ((program.objective, scalar(1, x)), (program.rows, multipliers))
        )
        return pull + push

    return derivatives.hessian(gradient, x, program.mode, once=True)(vector)


def _inputs(program: Program) -> list[Any]:
    """The types of a point and of the multipliers."""
    sizes = program.variables, program.equalities + program.inequalities
    return [jax.typeof(varying(jnp.zeros(size, program.dtype))) for size in sizes]
