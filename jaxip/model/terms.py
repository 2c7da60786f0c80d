"""The derivatives of a program that knows its terms: one small block each, under `vmap`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxip.jaxutil.arrays import join
from jaxip.jaxutil.indexed import pick, sum_into
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.triangles import mirrored
from jaxip.linalg.sparse.matrix import Pattern, SparseMatrix
from jaxip.model.program import Parameters, Placed, Program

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
    entries = [_kept(s[:, 1:], t.slopes) for t, (_, s) in zip(terms, found, strict=True)]
    return FirstOrder(
        jnp.sum(join([values[:, 0] for values, _ in found])),
        sum_into(rows, join([values[:, 1:].ravel() for values, _ in found]), pattern.shape[0]),
        sum_into(columns, join([slopes[:, 0].ravel() for _, slopes in found]), x.size),
        pattern.assemble(*_of_jacobian(program), join(entries)),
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
        return mirrored(entries.T)

    def entries(term: Placed) -> Array:
        on_rows = pick(multipliers, term.rows)
        blocks = jax.vmap(functools.partial(block, term))(*_uses(term, x), on_rows)
        return _kept(blocks, term.curvatures)

    values = [entries(term) for term in program.terms if term.curvatures.any()]
    return pattern.assemble(*_of_hessian(program), join([x[:0], *values]))


def _kept(blocks: Array, mask: np.ndarray) -> Array:
    return blocks.reshape(len(blocks), mask.size)[:, np.flatnonzero(mask)].ravel()


def _uses(term: Placed, x: Array) -> tuple[Array, Array]:
    return varying(jnp.arange(len(term.columns), dtype=jnp.int32)), pick(x, term.columns)


def _seeds(local: Array) -> Array:
    return varying(jnp.eye(local.size, dtype=local.dtype))


def _of_jacobian(program: Program) -> Entries:
    return _entries([(term.rows, term.columns, term.slopes) for term in program.terms])


def _of_hessian(program: Program) -> Entries:
    return _entries([(term.columns, term.columns, term.curvatures) for term in program.terms])


def _entries(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Entries:
    return (
        _joined([rows[:, mask.nonzero()[0]] for rows, _, mask in blocks]),
        _joined([columns[:, mask.nonzero()[1]] for _, columns, mask in blocks]),
    )


def _joined(tables: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([table.ravel() for table in tables])


def _marked(entries: Entries, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(entries[0]), bool), entries), shape)
