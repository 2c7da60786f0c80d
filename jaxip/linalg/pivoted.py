"""An inertia-controlling symmetric indefinite factorisation (Forsgren and Gill, section 4.1).

The first phase eliminates every constraint row, with positive Hessian pivots (H⁺), negative row
pivots (D⁻) and mixed pairs (HD). The second factors what is left, the reduced Hessian. So a
pivot of the wrong sign is curvature along the constraints, and flipping it changes only H.

Two choices suit a compiled, batched program. A 2×2 pivot is taken as two 1×1 pivots, the first
along a combination of its two indices, so every step has the same shape. And the steps collect
`T = L⁻¹` in place of `L`, so `K⁻¹ = Tᵀ B⁻¹ T` is two products and no row is ever swapped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxip.jaxutil.arrays import count, epsilon, join
from jaxip.jaxutil.loops import varying
from jaxip.linalg.operators import DenseMatrix
from jaxip.linalg.saddle import Factors, Inertia
from jaxip.linalg.vectors import dot, first_largest

GROWTH_BALANCE = 0.5  # Bunch and Kaufman's threshold between 1×1 and 2×2 pivots.
DEPENDENT_ROW = 32.0  # In units of rounding error: a row that cancels to this is dropped.
ZERO_PIVOT = 2.0  # Likewise for a Hessian pivot.
LEAST_MODIFIED_PIVOT = 0.5  # As a power of the rounding error.


class Pivoted(NamedTuple):
    conjugates: Array
    """Row k is the direction that pivot k eliminated."""
    reciprocals: Array


def factor(matrix: Array, variables: int) -> Factors:
    """Factor an equilibrated matrix whose first `variables` indices belong to the Hessian."""
    size, rounding = len(matrix), epsilon(matrix)
    is_row = jnp.arange(size) >= variables

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        tableau, remaining = carry
        combination, chosen, negligible = _choose_pivot(tableau[:size], remaining, is_row)
        column = DenseMatrix(tableau).times(combination)
        pivot = jnp.where(negligible, 0.0, dot(column[:size], combination))
        remaining = remaining & ~chosen
        factors = jnp.where(remaining, column[:size], 0.0) / jnp.where(pivot != 0, pivot, jnp.inf)
        tableau = tableau - column[:, None] * factors[None, :]
        return (tableau, remaining), (column[size:], pivot, jnp.any(chosen & is_row))

    # The Schur complement sits above the directions that are conjugate to all earlier pivots.
    start = join([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.ones(size, bool)
    _, (conjugates, pivots, on_row) = lax.scan(eliminate, varying(start), length=size)

    dependent = on_row & (pivots >= 0)
    flat = ~on_row & (pivots == 0)
    negative = ~on_row & ~(pivots >= 0)
    flipped = jnp.maximum(-pivots, rounding**LEAST_MODIFIED_PIVOT)
    reciprocals = jnp.where(dependent, 0.0, 1.0 / jnp.where(flat | negative, flipped, pivots))
    worst = negative & first_largest(jnp.where(negative, -pivots, 0.0))
    return Factors(
        Inertia(*(count(jnp.sum(mask)) for mask in (negative, flat, dependent))),
        DenseMatrix(conjugates).transpose_times(worst.astype(matrix.dtype)),
        Pivoted(conjugates, reciprocals),
    )


def solve(factors: Pivoted, right: Array) -> Array:
    conjugates = DenseMatrix(factors.conjugates)
    return conjugates.transpose_times(factors.reciprocals * conjugates.times(right))


def _choose_pivot(schur: Array, remaining: Array, is_row: Array) -> tuple[Array, Array, Array]:
    """The combination of indices to pivot on, the index that it retires, and whether it is zero."""
    sizes = jnp.max(jnp.where(remaining[:, None], jnp.abs(schur), 0.0), axis=0)
    rows_remain = jnp.any(remaining & is_row)
    diagonal = jnp.sum(jnp.where(jnp.eye(len(schur), dtype=bool), schur, 0.0), axis=0)
    eligible = remaining & (is_row == rows_remain)
    first = first_largest(jnp.where(eligible, jnp.where(is_row, sizes, diagonal), -jnp.inf))
    column = jnp.sum(jnp.where(first[None, :], schur, 0.0), axis=1)
    couplings = jnp.where(remaining & ~is_row & ~first, column, 0.0)
    partner = first_largest(jnp.abs(couplings))

    def at(index: Array, values: Array) -> Array:
        return jnp.sum(jnp.where(index, values, 0.0))

    coupling, reach = at(partner, couplings), at(partner, sizes)
    noise = epsilon(schur) * jnp.where(rows_remain, DEPENDENT_ROW, ZERO_PIVOT)
    negligible = at(first, sizes) <= noise
    alone = negligible | (jnp.abs(at(first, column)) * reach >= GROWTH_BALANCE * coupling**2)
    # This mix makes the pivot positive and at least half the size of its column.
    mixed = jnp.where(partner, 1.0, jnp.where(first, reach / coupling, 0.0))
    combination = jnp.where(alone, first.astype(schur.dtype), mixed)
    return combination, jnp.where(alone, first, partner), negligible
