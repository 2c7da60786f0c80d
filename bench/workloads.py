"""Families of instances to time, each written once for JAX and once for CasADi."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np


class Symbolic(NamedTuple):
    """A model as CasADi's solvers want it. `limits` has `lbx`, `ubx`, `lbg` and `ubg`."""

    nlp: dict
    x0: np.ndarray
    limits: dict


class Workload(NamedTuple):
    problem: Any
    x0: Any
    parameters: np.ndarray
    """One row per instance."""
    symbolic: Any
    """A function that builds the `Symbolic`."""


def hs71(instances):
    import jaxip

    problem = jaxip.Problem(
        objective=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
        eq=lambda x, p: x @ x - p[1],
        ineq=lambda x, p: p[0] - x.prod(),
        bounds=(1.0, 5.0),
    )
    x0 = np.array([1.0, 5, 5, 1])

    def symbolic():
        x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
        rows = ca.vertcat(ca.dot(x, x) - p[1], p[0] - x[0] * x[1] * x[2] * x[3])
        nlp = {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + x[2], "g": rows}
        return Symbolic(nlp, x0, {"lbx": 1, "ubx": 5, "lbg": [0, -np.inf], "ubg": 0})

    parameters = np.random.default_rng(0).uniform([20, 36], [30, 44], (instances, 2))
    return Workload(problem, x0, parameters, symbolic)


def pendulum(instances):
    """The control example. Its parameters are the first state and the cost weights."""
    import jaxip
    from notebooks.pendulum import PROBLEM, rest

    problem = jaxip.Problem(
        lambda plan, p: PROBLEM.objective(plan, p[:2], p[2:]),
        lambda plan, p: PROBLEM.eq(plan, p[:2], p[2:]),
        bounds=PROBLEM.bounds,
    )
    low, high = [-1.5, -0.5, 4, 0.5], [1.5, 0.5, 8, 1]
    return Workload(
        problem, rest(), np.random.default_rng(0).uniform(low, high, (instances, 4)), None
    )
