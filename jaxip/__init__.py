"""An interior-point solver for nonconvex nonlinear programs, written in JAX."""

from jaxip.batch import solve_batch
from jaxip.linalg.dense import Dense
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.problem import Problem
from jaxip.single import solve
from jaxip.solution import Solution
from jaxip.status import Status

__all__ = ["Dense", "GradientFlow", "Problem", "Solution", "Status", "solve", "solve_batch"]
