"""Apply the judge to a CUTEst problem, with derivatives from CasADi and none from JAX."""

import casadi as ca
import numpy as np

from bench.models import cutest
from bench.reliability import optimality


class Reference:
    """A CUTEst problem in CasADi. Its rows are the equalities, then the inequalities."""

    def __init__(self, name, size=()):
        self.model = model = cutest.load(name, cutest.casadi_ops(), *size)
        self.x = ca.SX.sym("x", len(model.x0))
        self.f = ca.SX(model.f(self.x))
        self.rows = ca.vertcat(ca.vec(ca.SX(model.eq(self.x))), ca.vec(ca.SX(model.ineq(self.x))))
        zeros = np.zeros(model.is_equality.sum())
        self.row_lower = np.concatenate([zeros, model.ineq_lower])
        self.row_upper = np.concatenate([zeros, model.ineq_upper])

    def judge(self, x, row_multipliers, bound_multipliers, curvature=True):
        """Whether the first-order conditions hold at `x`, and whether the second-order ones do."""
        outputs = [ca.gradient(self.f, self.x), ca.jacobian(self.rows, self.x), self.rows]
        if curvature:
            outputs.append(ca.hessian(self.f + ca.dot(row_multipliers, self.rows), self.x)[0])
        evaluated = [np.array(a) for a in ca.Function("at", [self.x], outputs)(x)]
        point = (
            np.vstack([evaluated[1].reshape(-1, len(x)), np.eye(len(x))]),
            np.concatenate([evaluated[2].ravel(), x]),
            np.concatenate([self.row_lower, self.model.lower]),
            np.concatenate([self.row_upper, self.model.upper]),
            np.concatenate([row_multipliers, bound_multipliers]),
        )
        with np.errstate(all="ignore"):
            first = optimality.first_order(evaluated[0].ravel(), *point)
            return first, first and curvature and optimality.second_order(evaluated[3], *point)
