"""Apply the judge to a CUTEst problem, with derivatives from CasADi and none from JAX."""

import casadi as ca
import numpy as np

from bench.models import cutest, disguises
from bench.reliability import optimality

LARGEST_CURVATURE_CHECK = 500  # Variables. The judge's test is dense.


class Reference:
    """A CUTEst problem in CasADi. Its rows are the equalities, then the inequalities."""

    def __init__(self, name, size=(), disguise="plain"):
        self.model = model = disguises.load(name, cutest.casadi_ops(), disguise, size)
        self.plain = self if disguise == "plain" else Reference(name, size)
        self.x = ca.SX.sym("x", len(model.x0))
        self.f = ca.SX(model.f(self.x))
        eq, ineq = (ca.vec(ca.SX(rows(self.x))) for rows in (model.eq, model.ineq))
        self.rows = ca.vertcat(eq, ineq)
        self.row_lower = np.concatenate([np.zeros(eq.numel()), model.ineq_lower])
        self.row_upper = np.concatenate([np.zeros(eq.numel()), model.ineq_upper])

    def judge(self, x, row_multipliers, bound_multipliers):
        """The objective, and whether the conditions of each order hold in the plain problem."""
        return self.plain._judge(*self.model.undo(x, row_multipliers, bound_multipliers))

    def _judge(self, x, row_multipliers, bound_multipliers):
        curvature = len(x) <= LARGEST_CURVATURE_CHECK
        outputs = [self.f, ca.gradient(self.f, self.x), ca.jacobian(self.rows, self.x), self.rows]
        if curvature:
            outputs.append(ca.hessian(self.f + ca.dot(row_multipliers, self.rows), self.x)[0])
        f, gradient, jacobian, rows, *hessian = map(
            np.array, ca.Function("at", [self.x], outputs)(x)
        )
        point = (
            np.vstack([jacobian.reshape(-1, len(x)), np.eye(len(x))]),
            np.concatenate([rows.ravel(), x]),
            np.concatenate([self.row_lower, self.model.lower]),
            np.concatenate([self.row_upper, self.model.upper]),
            np.concatenate([row_multipliers, bound_multipliers]),
        )
        with np.errstate(all="ignore"):
            first = optimality.first_order(gradient.ravel(), *point)
            second = first and curvature and optimality.second_order(*hessian, *point)
        return {"objective": f.item(), "first_order": first, "second_order": second}


def verified(result):
    return result["success"] and result["first_order"]


def false_success(result):
    return result["success"] and not result["first_order"]
