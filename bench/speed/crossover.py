"""Time one factorisation and one solve by each direct method, to place the crossovers.

python -m bench.speed.crossover
"""

import functools

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from scipy import sparse  # noqa: E402

from bench import timing  # noqa: E402
from jaxip.api.assembly import schedule_for  # noqa: E402
from jaxip.linalg.dense import Dense  # noqa: E402
from jaxip.linalg.operators import DenseMatrix  # noqa: E402
from jaxip.linalg.saddle import Saddle  # noqa: E402
from jaxip.linalg.sparse.ordering import eliminate  # noqa: E402

SHAPES = [(16, 3), (32, 3), (64, 3), (128, 3), (128, 30), (512, 3), (512, 30), (2048, 30)]
LARGEST_PIVOTED = 128
WORK = 200_000  # Matrix entries per timing, so that the call's own cost does not show.


def banded(size, band):
    """A KKT matrix with one row to every three variables."""
    variables = 3 * size // 4
    places = np.concatenate([np.arange(variables), 3 * np.arange(size - variables)])
    near = abs(places[:, None] - places[None, :]) <= band
    near[variables:, variables:] = False
    entries = np.triu(np.random.default_rng(0).uniform(-1, 1, (size, size)) * near, 1) / (3 * band)
    return entries + entries.T + np.diag(np.arange(size) < variables), variables


def microseconds(function, matrix, size):
    copies = jnp.stack([matrix] * max(1, WORK // size**2))
    run = jax.jit(functools.partial(jax.lax.map, function))
    return 1e6 * timing.measure(lambda: run(copies)).warm / len(copies)


def compare(size, band):
    (matrix, variables), right = banded(size, band), jnp.ones(size)
    elimination = eliminate(sparse.csr_array(matrix != 0), np.inf)
    schedule = schedule_for(elimination, variables, batched=False)
    values, (rows, columns) = np.zeros(schedule.storage.size), np.nonzero(np.tril(matrix))
    values[schedule.place(rows, columns)] = matrix[rows, columns]

    def dense(solver):
        def factor_and_solve(entries):
            hessian, jacobian = map(DenseMatrix, jnp.split(entries[:, :variables], [variables]))
            top, bottom = jnp.split(right, [variables])
            saddle = Saddle(hessian, jacobian, 1.0, top, bottom, 0 * right)
            return solver.solve(saddle, solver.factor(saddle), right)

        return microseconds(factor_and_solve, matrix, size)

    by_sparse = microseconds(
        lambda v: schedule.solve(schedule.factor(v, 1e-9)[1], right), values, size
    )
    by_pivots = dense(Dense(pivoting=True)) if size <= LARGEST_PIVOTED else np.nan
    times = "".join(f"{time:10.0f}" for time in (by_pivots, dense(Dense()), by_sparse))
    print(f"{size:6} {band:5} {elimination.updates:9}{times}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("  size  band   updates   pivoted  cholesky    sparse  (microseconds)")
    for shape in SHAPES:
        compare(*shape)
