"""Put a driver together, and choose what the user left open."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxip.api.options import Choices
from jaxip.engine.driver import Driver
from jaxip.linalg.condensed import LARGEST_WITHOUT_LAPACK
from jaxip.linalg.dense import Dense
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.sparse.ldl import Schedule
from jaxip.linalg.sparse.matrix import Pattern
from jaxip.linalg.sparse.ordering import Elimination, by_subtrees
from jaxip.linalg.sparse.solver import Analysed, Sparse, order
from jaxip.linalg.sparse.tiled import Tiled
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.methods.penalty_barrier import PenaltyBarrier
from jaxip.methods.restoring import Restoring
from jaxip.model.hessians.base import Exact
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.gauss_newton import GaussNewton
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.hessians.quasi_newton import DenseUpdate
from jaxip.model.program import Program
from jaxip.model.sparsity import structure
from jaxip.runtime.task import Load

# The crossovers come from `python -m bench.speed.crossover`.
LARGEST_ALWAYS_DENSE = 32  # Variables and rows.
UPDATE_COST = 30.0  # One update of the sparse factorisation, in multiplications by LAPACK.
LARGEST_PIVOTED = 64
MOST_UPDATES = 2e8  # Their indices take 16 bytes each.
LARGEST_DENSE = 20_000
MOST_ENTRIES = 2**30
STEP_OVERHEAD = 4.0  # One step of a sweep costs as much as this many updates of one instance.
ACCELERATOR_STEP_OVERHEAD = 4000.0  # There a step is a kernel launch. This one is a guess.
CACHED_NODES = 2**15  # This much of a sparse factorisation stays in a CPU's cache.
BATCH_SHARE = 1 / 8  # The instances of a batch share that cost.


def assemble(program: Program, types: Sequence[Any], choices: Choices, batched: bool) -> Driver:
    """`types` are those of the program's parameters."""
    method, hessian = choices.method, choices.hessian
    twice = functools.cache(lambda: structure.has_hessian(program, types))
    if isinstance(hessian, Exact) and not twice():
        hessian = LBFGS() if method.keeps_inequalities else FiniteDifference()

    @functools.cache
    def solver(needs_hessian: bool) -> LinearSolver:
        chosen = choices.linear_solver
        if chosen is not None and not isinstance(chosen, Sparse):
            return chosen
        if chosen is None and program.kkt_size <= LARGEST_ALWAYS_DENSE:
            return Dense()
        n = program.variables
        curvature = structure.hessian(program, types) if needs_hessian and twice() else None
        curvature = curvature if needs_hessian else sparse.csr_array((n, n), dtype=bool)
        return _from_patterns(
            program, structure.jacobian(program, types), curvature, chosen, batched
        )

    if isinstance(hessian, DenseUpdate):
        for_steps = choices.linear_solver or Dense()
    else:
        for_steps = solver(not hessian.learns)

    if (
        program.residuals
        and hessian == Exact()
        and for_steps.direct
        and not method.keeps_inequalities
    ):
        hessian = GaussNewton(program.residuals)

    def pivoted_if_small(found: LinearSolver) -> LinearSolver:
        small = found == Dense() and program.kkt_size <= LARGEST_PIVOTED
        return Dense(pivoting=True) if small else found

    # Derivatives need the true Hessian, whose pattern is sought only if they are asked for. They
    # take one factorisation, which can afford to be the most accurate.
    def for_derivatives() -> LinearSolver:
        return pivoted_if_small(solver(True))

    # That method's paper is built on the inertia-controlling factorisation.
    for_steps = pivoted_if_small(for_steps) if isinstance(method, PenaltyBarrier) else for_steps
    if (entries := for_steps.entries(program.kkt_size)) > MOST_ENTRIES:
        raise ValueError(
            f"A factorisation of {program.kkt_size:,} variables and rows would hold {entries:,} "
            f"numbers, and the limit is {MOST_ENTRIES:,}. Use `linear_solver=Sparse()` or "
            "`MatrixFree()`, with the exact Hessian or `LBFGS()`."
        )
    real_time = choices.real_time
    method = method if real_time or isinstance(method, GradientFlow) else Restoring(method)
    return Driver(program, method, for_steps, hessian, for_derivatives, choices.logger, real_time)


def load_of(driver: Driver) -> Load:
    program, solver = driver.program, driver.solver
    large = solver == Dense() and program.variables > LARGEST_WITHOUT_LAPACK
    return Load(solver.entries(program.kkt_size), large)


def _from_patterns(
    program: Program,
    jacobian: structure.Pattern,
    hessian: structure.Pattern,
    chosen: LinearSolver | None,
    batched: bool,
) -> LinearSolver:
    """`Sparse` for these patterns if it was `chosen`, or if it costs less than `Dense`."""
    n, size = program.variables, program.kkt_size
    dense_cost = n**2 * (size - 2 * n / 3)
    update_cost = UPDATE_COST if n > LARGEST_WITHOUT_LAPACK else 1.0
    budget = min(MOST_UPDATES, np.inf if chosen else dense_cost / update_cost)
    if chosen and size**3 <= budget:
        # What the analysis could not see into counts as dense.
        hessian = sparse.csr_array(np.ones((n, n), bool)) if hessian is None else hessian
    if (
        jacobian is not None
        and hessian is not None
        and (elimination := order(jacobian, hessian, budget))
    ):
        patterns = Pattern(jacobian), Pattern(hessian, symmetric=True)
        return Analysed(*patterns, schedule_for(elimination, n, batched))
    if not chosen and n <= LARGEST_DENSE:
        return Dense()
    raise ValueError(
        "The derivatives are too dense to factor sparsely. Use `linear_solver=MatrixFree()`, or "
        "`Dense()` for up to a few thousand variables. If the model indexes with arrays from "
        "`args`, close over those arrays instead, so that their structure can be seen."
    )


def schedule_for(elimination: Elimination, variables: int, batched: bool) -> Schedule:
    share = BATCH_SHARE if batched else 1.0
    if jax.default_backend() != "cpu":
        return Schedule(elimination, variables, share * ACCELERATOR_STEP_OVERHEAD)
    elimination = by_subtrees(elimination, CACHED_NODES)
    # The instances of a batch fill a CPU's vectors without tiles.
    tiled = None if batched else Tiled.if_faster(elimination, variables)
    return Schedule(elimination, variables, share * STEP_OVERHEAD, tiled)
