"""Problems that many tests share, so that each compiles once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxip

INF = np.inf
calls_python = pytest.mark.filterwarnings("ignore:One operation is left")

HS71 = jaxip.Problem(
    objective=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
    eq=lambda x, p: x @ x - p[1],
    ineq=lambda x, p: p[0] - x.prod(),
    bounds=(1.0, 5.0),
)
HS71_START = np.array([1.0, 5, 5, 1])
HS71_P = np.array([25.0, 40])
HS71_X = np.array([1.0, 4.74299963, 3.82114998, 1.37940829])
HS71_OBJECTIVE = 17.0140173


def hs71_sweep(count):
    return np.random.default_rng(0).uniform([20, 36], [30, 44], (count, 2))


def polynomial(x=0, y=0, xx=0, xy=0, yy=0, yyyy=0):
    return np.array([x, y, xx, xy, yy, yyyy], float)


class Plane(NamedTuple):
    """A problem in x and y whose objective and two rows are polynomials."""

    objective: np.ndarray
    rows: np.ndarray
    row_limits: np.ndarray
    bounds: np.ndarray


def plane(objective, rows=(), x=(-INF, INF), y=(-INF, INF)):
    """Each row is `(lower, polynomial, upper)`."""
    rows = [*rows, *[(-INF, polynomial(), INF)] * (2 - len(rows))]
    lower, coefficients, upper = zip(*rows, strict=True)
    return Plane(
        objective,
        np.array(coefficients),
        np.array([lower, upper], float),
        np.array([x, y], float).T,
    )


def _monomials(v):
    x, y = v
    return jnp.stack([x, y, x * x, x * y, y * y, y**4])


PLANE = jaxip.Problem(
    objective=lambda v, data: data.objective @ _monomials(v),
    ineq=lambda v, data: data.rows @ _monomials(v),
    bounds=lambda data: data.bounds,
    ineq_bounds=lambda data: data.row_limits,
)
SUM = polynomial(x=1, y=1)
BOWL = polynomial(xx=1, yy=1)
SYMMETRIC = plane(-BOWL, [(-INF, SUM, 6)], x=(0, INF), y=(0, INF))
SADDLE = plane(polynomial(xx=1, yy=-1, yyyy=0.5))
INFEASIBLE = plane(BOWL, [(2, SUM, 2)], x=(5, INF), y=(0, INF))


def solve_plane(data, start=(0.0, 0.0), **options):
    start = start if isinstance(start, jaxip.Solution) else np.array(start, float)
    return jaxip.solve(PLANE, start, data, **options)


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
