"""The derivatives of a program that knows its terms: one small block each, under `vmap`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxip.linalg.sparse.matrix import Pattern, SparseMatrix, pick, sum_into
from jaxip.model.program import Parameters, Placed, Program
from jaxip.tracing.arrays import join
from jaxip.tracing.loops import varying

Entries = tuple[np.ndarray, np.ndarray]  # The rows and the columns of all blocks, end to end.


class FirstOrder(NamedTuple):
    """In the user's units."""

    objective: Array
    rows: Array
    gradient: Array
    jacobian: SparseMatrix


def jacobian_pattern(program: Program) -> sparse.csr_array:
    return _marked(_of_jacobian(program), (program.kkt_size - program.variables, program.variables))


def hessian_pattern(program: Program) -> sparse.csr_array:
    return _marked(_of_hessian(program), (program.variables, program.variables))


def first_order(program: Program, parameters: Parameters, x: Array, pattern: Pattern) -> FirstOrder:
    def block(term: Placed, number: Array, local: Array) -> tuple[Array, Array]:
        function = functools.partial(term.function, parameters, number)
        push = jax.vmap(lambda seed: jax.jvp(function, (local,), (seed,)), out_axes=(None, 1))
        return push(_seeds(local))

    terms = program.terms
    found = [jax.vmap(functools.partial(block, term))(*_uses(term, x)) for term in terms]
    rows, columns = (_joined([getattr(t, side) for t in terms]) for side in ("rows", "columns"))
    return FirstOrder(
        jnp.sum(join([values[:, 0] for values, _ in found])),
        sum_into(rows, join([values[:, 1:].ravel() for values, _ in found]), pattern.shape[0]),
        sum_into(columns, join([slopes[:, 0].ravel() for _, slopes in found]), x.size),
        pattern.assemble(*_of_jacobian(program), join([s[:, 1:].ravel() for _, s in found])),
    )


def hessian(
    program: Program,
    parameters: Parameters,
    x: Array,
    weight: Array,
    multipliers: Array,
    pattern: Pattern,
) -> SparseMatrix:
    """Of `weight` times the objective, plus `multipliers` times the rows."""

    def block(term: Placed, number: Array, local: Array, on_rows: Array) -> Array:
        def gradient(local: Array) -> Array:
            _, pull = jax.vjp(functools.partial(term.function, parameters, number), local)
            return pull(varying(join([weight[None], on_rows])))[0]

        entries = jax.vmap(lambda seed: jax.jvp(gradient, (local,), (seed,))[1])(_seeds(local))
        # One triangle serves both, so that a tape computes only that.
        return jnp.where(np.tri(local.size, dtype=bool), entries.T, entries)

    blocks = [
        jax.vmap(functools.partial(block, term))(*_uses(term, x), pick(multipliers, term.rows))
        for term in program.terms
        if not term.linear
    ]
    return pattern.assemble(*_of_hessian(program), join([each.ravel() for each in blocks]))


def _uses(term: Placed, x: Array) -> tuple[Array, Array]:
    return varying(jnp.arange(len(term.columns), dtype=jnp.int32)), pick(x, term.columns)


def _seeds(local: Array) -> Array:
    return varying(jnp.eye(local.size, dtype=local.dtype))


def _of_jacobian(program: Program) -> Entries:
    return _blocks([(term.rows, term.columns) for term in program.terms])


def _of_hessian(program: Program) -> Entries:
    return _blocks([(term.columns, term.columns) for term in program.terms if not term.linear])


def _blocks(sides: list[Entries]) -> Entries:
    grids = [np.broadcast_arrays(rows[:, :, None], columns[:, None, :]) for rows, columns in sides]
    return _joined([rows for rows, _ in grids]), _joined([columns for _, columns in grids])


def _joined(tables: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.ravel() for table in tables])


def _marked(entries: Entries, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(entries[0]), bool), entries), shape)
