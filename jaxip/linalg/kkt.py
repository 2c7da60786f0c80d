"""The KKT seam: methods factor, solve and ask for negative curvature here, and see no matrix.

The unknowns are the variables followed by one slack per inequality, then one per row:

    [[w H + diag(diagonal) + shift I, Aᵀ], [A, −diag(row_diagonal)]],   A = [J, −(0; I)].

The slacks are eliminated before a linear solver sees the matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.control import (
    count,
    dot,
    epsilon,
    flag,
    generic,
    join,
    largest,
    rarely,
    repeat,
    scalar,
    select,
    unit,
    zeros_like_result,
)
from jaxip.linalg.operators import Operator
from jaxip.linalg.saddle import Factors, Inertia, LinearSolver, Saddle

LEAST_SLACK_DIAGONAL = 1e-24  # An unlimited row drops out of the system.
MAX_REFINEMENTS = 10
REFINED = 0.65  # The relative residual at which refinement ends, as a power of rounding error.
REFINEMENT_GAIN = 0.7  # It also ends when a pass leaves more than this share of the residual.
FIRST_SHIFT = 1e-4
LEAST_SHIFT = 1e-24
SHIFT_DECAY = 1 / 3
SHIFT_GROWTH = 8.0
FIRST_SHIFT_GROWTH = 100.0
MAX_SHIFTS = 40
MAX_INVERSE_ITERATIONS = 30
UNSOLVED = 1e-2  # The residual that shows a generic right side to have no solution.
CURVATURE_SETTLED = 0.1


class SlackJacobian(NamedTuple):
    """The Jacobian `A` of the equalities and of the inequalities less their slacks."""

    inner: Operator
    variables: int
    equalities: int

    def times(self, vector: Array) -> Array:
        x, slacks = vector[: self.variables], vector[self.variables :]
        return self.inner.times(x) - self.on_rows(slacks)

    def transpose_times(self, vector: Array) -> Array:
        return join([self.inner.transpose_times(vector), -vector[self.equalities :]])

    def on_rows(self, per_slack: Array) -> Array:
        return jnp.pad(per_slack, (self.equalities, 0))


class System(NamedTuple):
    """A KKT matrix. Unknowns that are not `free` stay at zero."""

    solver: LinearSolver
    hessian: Operator
    jacobian: SlackJacobian
    free: Array
    hessian_weight: Array
    diagonal: Array
    row_diagonal: Array

    def factor(self) -> "KKT":
        """Factor the matrix as it is."""
        shift = scalar(0, self.diagonal)
        factors = self.solver.factor(self.saddle(shift))
        return KKT(self, shift, factors, factors.inertia, factors.direction, count(1))

    def convexify(self, guess: Array, wanted: Array) -> "KKT":
        """Factor the matrix, and where `wanted`, shift the Hessian until the inertia is right.

        `guess` is the first shift to try after none, or zero for no guess.
        """

        detached: Any = None  # The system holds functions, so the loop cannot carry it.

        def attempt(kkt: KKT) -> KKT:
            growth = jnp.where(guess > 0, SHIFT_GROWTH, FIRST_SHIFT_GROWTH)
            shift = jnp.where(
                kkt.shift > 0, kkt.shift * growth, jnp.where(guess > 0, guess, FIRST_SHIFT)
            )
            first = kkt.factorizations == 0
            shift = jnp.where(first, 0.0, shift)
            factors = self.solver.factor(self.saddle(shift))
            inertia, direction = select(
                first, (factors.inertia, factors.direction), (kkt.inertia, kkt.direction)
            )
            return KKT(detached, shift, factors, inertia, direction, kkt.factorizations + 1)

        def unfinished(kkt: KKT) -> Array:
            return (kkt.factorizations == 0) | (wanted & ~kkt.factors.inertia.convex)

        # The first factorisation runs inside the loop too, so that it compiles only once.
        blank = zeros_like_result(lambda: self.factor()._replace(system=detached))
        return repeat(unfinished, attempt, blank, MAX_SHIFTS)._replace(system=self)

    def times(self, vector: Array) -> Array:
        """The product with the unshifted Hessian block."""
        x = self.hessian_weight * self.hessian.times(vector[: self.jacobian.variables])
        return jnp.pad(x, (0, vector.size - x.size)) + self.diagonal * vector

    def compliance(self, shift: Array) -> Array:
        """The reciprocal of each slack's diagonal, or zero for a fixed slack."""
        n = self.jacobian.variables
        stiffness = jnp.maximum(self.diagonal[n:] + shift, LEAST_SLACK_DIAGONAL)
        return jnp.where(self.free[n:], 1.0 / stiffness, 0.0)

    def saddle(self, shift: Array) -> Saddle:
        n = self.jacobian.variables
        return Saddle.equilibrate(
            self.hessian,
            self.jacobian.inner,
            self.hessian_weight,
            self.diagonal[:n] + shift,
            self.row_diagonal + self.jacobian.on_rows(self.compliance(shift)),
            self.free[:n],
        )


class Curvature(NamedTuple):
    """A unit direction along the rows, and the unshifted matrix's curvature in it."""

    direction: Array
    value: Array

    @property
    def found(self) -> Array:
        return self.value < 0

    def only_if(self, condition: Array) -> "Curvature":
        return Curvature(*(jnp.where(condition, part, 0.0) for part in self))


class KKT(NamedTuple):
    """A factored `System`. `inertia` and `direction` describe it before the shift."""

    system: System
    shift: Array
    factors: Factors
    inertia: Inertia
    direction: Array
    factorizations: Array

    def next_guess(self, guess: Array) -> Array:
        """The shift with which the next `convexify` should begin."""
        return jnp.where(self.shift > 0, jnp.maximum(SHIFT_DECAY * self.shift, LEAST_SHIFT), guess)

    def times(self, vector: Array) -> Array:
        """The product with the shifted Hessian block."""
        return self.system.times(vector) + self.shift * vector

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The primal and dual parts of the solution for the right side `(top, bottom)`."""
        system, jacobian = self.system, self.system.jacobian
        n, equalities = jacobian.variables, jacobian.equalities
        matrix, compliance = system.saddle(self.shift), system.compliance(self.shift)
        right = join([top[:n], bottom + jacobian.on_rows(compliance * top[n:])])
        solution = matrix.scale * self._refined(matrix, matrix.scale * right)
        x, y = solution[:n], solution[n:]
        # Each of the two equations for a slack cancels badly where the other is accurate.
        from_row = (jacobian.inner.times(x) - system.row_diagonal * y - bottom)[equalities:]
        slacks = jnp.where(compliance > 1, from_row, compliance * (top[n:] + y[equalities:]))
        return join([x, slacks]), y

    def negative_curvature(self, wanted: Array) -> Curvature:
        """A direction of negative curvature where one is `wanted` and found, else zero.

        It starts from the factorisation's own direction if there is one. Inverse iteration with
        the shifted factors then turns it toward the lowest eigenvector along the rows.
        """
        system = self.system
        no_rows = jnp.zeros_like(system.row_diagonal)
        none = Curvature(jnp.zeros_like(system.diagonal), scalar(0, no_rows))

        def improve(carry: tuple[Curvature, Array]) -> tuple[Curvature, Array]:
            last, _ = carry
            primal, dual = self.solve(last.direction, no_rows)
            value = dot(primal, system.times(primal)) + dot(dual, system.row_diagonal * dual)
            value /= dot(primal, primal)
            settled = (value < 0) & (last.value - value <= CURVATURE_SETTLED * -value)
            return Curvature(unit(primal), value), ~settled & jnp.isfinite(value)

        def search() -> Curvature:
            start = Curvature(self._first_direction(), none.value)
            found, _ = repeat(lambda c: c[1], improve, (start, flag(True)), MAX_INVERSE_ITERATIONS)
            return found.only_if(found.found)

        return rarely(wanted & ~self.inertia.convex, search, none)

    def singular(self, wanted: Array) -> Array:
        """Whether rows depend on each other. A solver that cannot count them takes a probe."""
        matrix = self.system.saddle(self.shift)
        if self.system.solver.modifies(matrix):
            return self.inertia.dependent > 0

        def probe() -> Array:
            right = generic(matrix.diagonal)
            return largest(right - matrix.times(self._refined(matrix, right))) > UNSOLVED

        return rarely(wanted, probe, flag(False))

    def _first_direction(self) -> Array:
        system, jacobian = self.system, self.system.jacobian
        x = system.saddle(0.0 * self.shift).variable_scale * self.direction[: jacobian.variables]
        known = join([x, jacobian.inner.times(x)[jacobian.equalities :]])
        return unit(jnp.where(system.free, jnp.where(largest(x) > 0, known, generic(known)), 0.0))

    def _refined(self, matrix: Saddle, right: Array) -> Array:
        solver = self.system.solver
        target = epsilon(right) ** REFINED * largest(right)
        # Refining would undo a modification that the factorisation made on purpose.
        refinable = self.factors.inertia.convex

        def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            solution, residual, error, _ = carry
            better = solution + solver.solve(matrix, self.factors, residual)
            left = right - matrix.times(better)
            size = largest(left)
            again = refinable & (size > target) & (size < REFINEMENT_GAIN * error)
            return jnp.where(size > error, solution, better), left, size, again

        start = jnp.zeros_like(right), right, scalar(jnp.inf, right), flag(True)
        return repeat(lambda carry: carry[3], refine, start, MAX_REFINEMENTS)[0]
