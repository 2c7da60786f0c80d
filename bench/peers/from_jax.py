"""Other solvers that take a model written in JAX. Each maps parameters to objectives.

An instance that a solver does not claim to have solved gets a NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxip.api import compilation, options

TOLERANCE = 1e-8
MOST_ITERATIONS = 200
LEAST_SPARSE = 64  # Variables, from which POUNCE is told to colour its derivatives.


class Flat(NamedTuple):
    """`lower` and `upper` hold the limits of the variables, then those of the rows."""

    objective: Any
    rows: Any
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, workload):
        example = workload.parameters[0]
        arrays, layout = compilation.split(workload.x0, (example,), options.read()[0], True)
        program, *_ = compilation.trace(workload.problem, layout, arrays)
        places = np.full(program.equalities, program.variables)
        return cls(
            lambda x, p: program.objective([p], x),
            lambda x, p: program.rows([p], x),
            np.asarray(ravel_pytree(workload.x0)[0]),
            *np.insert(np.asarray(program.limits([example])), places, 0.0, axis=1),
        )


def pounce(model, example):
    from pounce.jax import JaxProblem

    n = len(model.x0)
    problem = JaxProblem(
        f=model.objective,
        g=model.rows,
        n=n,
        m=len(model.lower) - n,
        p_example=example,
        lb=model.lower[:n],
        ub=model.upper[:n],
        cl=model.lower[n:],
        cu=model.upper[n:],
        sparse=n >= LEAST_SPARSE,
        options={"tol": TOLERANCE, "print_level": 0},
    )
    objectives = jax.jit(jax.vmap(model.objective))
    return lambda many: objectives(jnp.stack([problem.solve(p, x0=model.x0) for p in many]), many)


def slsqp_jax(model, example):
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    n = len(model.x0)
    lower, upper = model.lower[n:], model.upper[n:]
    equal = lower == upper
    above, below = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (lower, upper))

    def margins(x, p):
        rows = model.rows(x, p)
        return jnp.concatenate([rows[above] - lower[above], upper[below] - rows[below]])

    solver = SLSQP(
        eq_constraint_fn=lambda x, p: model.rows(x, p)[equal] - lower[equal],
        n_eq_constraints=int(equal.sum()),
        ineq_constraint_fn=margins,
        n_ineq_constraints=len(above) + len(below),
        bounds=jnp.stack([model.lower[:n], model.upper[:n]], axis=1),
        config=SLSQPConfig(tolerance=ToleranceConfig(max_steps=MOST_ITERATIONS)),
    )

    def solve(p):
        found = optimistix.minimise(
            lambda x, p: (model.objective(x, p), None),
            solver,
            jnp.asarray(model.x0),
            p,
            has_aux=True,
            max_steps=MOST_ITERATIONS,
            throw=False,
        )
        solved = found.result == optimistix.RESULTS.successful
        return jnp.where(solved, model.objective(found.value, p), jnp.nan)

    return jax.jit(jax.vmap(solve))


def septal(model, example):
    from septal.jax.sqp import ParametricNLPProblem, SQPConfig
    from septal.jax.sqp.solver import sqp_solve_single

    n = len(model.x0)
    problem = ParametricNLPProblem(
        objective=model.objective,
        bounds=[jnp.asarray(model.lower[:n]), jnp.asarray(model.upper[:n])],
        n_decision=n,
        n_params=len(example),
        constraints=model.rows,
        constraint_lhs=jnp.asarray(model.lower[n:]),
        constraint_rhs=jnp.asarray(model.upper[n:]),
    )

    def solve(p):
        found = sqp_solve_single(problem, jnp.asarray(model.x0), p, SQPConfig(MOST_ITERATIONS))
        return jnp.where(found.converged, model.objective(found.x, p), jnp.nan)

    # Its batches run every instance for the most iterations, so a loop is faster on a CPU.
    return jax.jit(lambda many: jax.lax.map(solve, many))


BUILDERS = {"POUNCE": pounce, "slsqp-jax": slsqp_jax, "septal": septal}
