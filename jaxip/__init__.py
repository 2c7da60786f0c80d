"""An interior-point solver for nonconvex nonlinear programs, written in JAX."""

from jaxip import plot
from jaxip.api.conflict import conflict
from jaxip.api.explain import explain
from jaxip.api.export_c import export_c
from jaxip.api.multistart import local_minima, multistart
from jaxip.api.solve import as_solution, solve
from jaxip.api.solve_batch import solve_batch
from jaxip.frontends import released
from jaxip.frontends.covariance import covariance
from jaxip.frontends.least_squares import LeastSquares
from jaxip.frontends.minimize import minimize
from jaxip.frontends.optimal_control import OptimalControl
from jaxip.frontends.trajectory import Trajectory
from jaxip.linalg.dense import Dense
from jaxip.linalg.matrix_free import MatrixFree
from jaxip.linalg.sparse.solver import Sparse
from jaxip.methods.curvilinear import Curvilinear
from jaxip.methods.exact_penalty import ExactPenalty
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.methods.hybrid import Hybrid
from jaxip.methods.penalty_barrier import PenaltyBarrier
from jaxip.methods.trust_region import TrustRegion
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.hessians.quasi_newton import BFGS, SR1
from jaxip.problem import Problem
from jaxip.solution import Solution
from jaxip.status import Status

__all__ = [
    "BFGS",
    "Curvilinear",
    "Dense",
    "ExactPenalty",
    "FiniteDifference",
    "GradientFlow",
    "Hybrid",
    "LBFGS",
    "LeastSquares",
    "MatrixFree",
    "OptimalControl",
    "PenaltyBarrier",
    "Problem",
    "SR1",
    "Solution",
    "Sparse",
    "Status",
    "Trajectory",
    "TrustRegion",
    "as_solution",
    "conflict",
    "covariance",
    "explain",
    "export_c",
    "local_minima",
    "minimize",
    "multistart",
    "plot",
    "solve",
    "solve_batch",
]

released.keep_paths()
