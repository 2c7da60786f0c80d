"""The KKT seam: methods factor, solve and ask for negative curvature here, and see no matrix.

The unknowns are the variables followed by one slack per inequality, then one per row:

    [[w H + diag(diagonal + shift metric), Aᵀ], [A, −diag(row_diagonal)]],   A = [J, −(0; I)].

The slacks are eliminated before a linear solver sees the matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxip.jaxutil.arrays import count, epsilon, flag, join, scalar, select, zeros_like_result
from jaxip.jaxutil.branches import rarely
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.operators import Operator
from jaxip.linalg.saddle import Factors, Inertia, LinearSolver, Saddle
from jaxip.linalg.vectors import dot, generic, largest, unit

LEAST_SLACK_DIAGONAL = 1e-24  # An unlimited row drops out of the system.
MAX_REFINEMENTS = 10
# The relative residual at which refinement ends, as a power of the rounding error.
ROUGH, ACCURATE = 0.4, 0.65
REFINEMENT_GAIN = 0.7  # It also ends when a pass leaves more than this share of the residual.
FIRST_SHIFT = 1e-4
LEAST_SHIFT = 1e-24
SHIFT_DECAY = 1 / 3
SHIFT_GROWTH = 8.0
FIRST_SHIFT_GROWTH = 100.0
SHIFT_MARGIN = 2.0  # Times the least shift that could succeed.
MAX_SHIFTS = 40
MAX_INVERSE_ITERATIONS = 100
QUICK_INVERSE_ITERATIONS = 3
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
    metric: Any = 1.0
    """Each unknown's share of a shift."""
    row_floor: Any = 0.0
    """See `Saddle`."""

    @property
    def holding(self) -> Array:
        """The rows that have no free slack, and so hold as equations."""
        return ~self.jacobian.on_rows(self.free[self.jacobian.variables :])

    def factor(self) -> "KKT":
        """Factor the matrix as it is."""
        attempt = self._attempt(scalar(0, self.diagonal))
        return KKT(self, *attempt, *attempt.unshifted, count(1))

    def convexify(
        self, guess: Array, wanted: Array, most: Any = MAX_SHIFTS, likely: Any = False
    ) -> "KKT":
        """Factor the matrix, and where `wanted`, shift the Hessian until the inertia is right.

        `guess` is the first shift to try, or zero for no guess. Before it comes no shift at all,
        unless one is `likely` to be needed: the matrix then counts as not convex, unseen. It makes
        at `most` so many factorisations.
        """
        growth, skipped = jnp.where(guess > 0, SHIFT_GROWTH, FIRST_SHIFT_GROWTH), wanted & likely
        with_shift = jax.jit(lambda shift: self._attempt(shift))  # So it is traced only once.

        def after(failed: Attempt) -> Array:
            first = jnp.where(guess > 0, guess, FIRST_SHIFT)
            shift = jnp.where(failed.shift > 0, growth * failed.shift, first)
            # No shift can succeed that leaves the failed factorisation's own direction concave.
            bend = self.curvature_along(failed.unshifted[1])
            least = -bend.value / dot(bend.direction, self.metric * bend.direction)
            return jnp.where((least > shift) & jnp.isfinite(least), SHIFT_MARGIN * least, shift)

        def again(
            carry: tuple[Attempt, Inertia, Array, Array],
        ) -> tuple[Attempt, Inertia, Array, Array]:
            last, inertia, direction, made = carry
            shift = rarely(made > 0, lambda: after(last), jnp.where(skipped, guess, 0.0))
            attempt = with_shift(shift)
            inertia, direction = select(made > 0, (inertia, direction), attempt.unshifted)
            return attempt, inertia, direction, made + 1

        def unfinished(carry: tuple[Attempt, Inertia, Array, Array]) -> Array:
            return (carry[-1] == 0) | (wanted & ~carry[0].factors.inertia.convex)

        # The first factorisation runs inside the loop too, so that it compiles only once.
        blank: Attempt = zeros_like_result(lambda: with_shift(guess))
        inertia, direction = blank.unshifted
        start = blank, inertia, direction, count(0)
        last, inertia, direction, made = repeat(unfinished, again, start, most)
        inertia = inertia._replace(negative=jnp.maximum(inertia.negative, count(skipped)))
        return KKT(self, *last, inertia, direction, made)

    def _attempt(self, shift: Array) -> "Attempt":
        n = self.jacobian.variables
        matrix = Saddle.equilibrate(
            self.hessian,
            self.jacobian.inner,
            self.hessian_weight,
            self.shifted(shift)[:n],
            self.row_diagonal + self.jacobian.on_rows(self.compliance(shift)),
            self.free[:n],
        )._replace(row_floor=scalar(self.row_floor, shift))
        # The operators may hold functions, which no loop can carry.
        return Attempt(
            shift, matrix._replace(hessian=None, jacobian=None), self.solver.factor(matrix)
        )

    def times(self, vector: Array) -> Array:
        """The product with the unshifted Hessian block."""
        x = self.hessian_weight * self.hessian.times(vector[: self.jacobian.variables])
        return jnp.pad(x, (0, vector.size - x.size)) + self.diagonal * vector

    def curvature(self, primal: Array, dual: Array) -> "Curvature":
        """That of the unshifted matrix along `primal`, where `A primal = row_diagonal · dual`."""
        value = dot(primal, self.times(primal)) + dot(dual, self.row_diagonal * dual)
        return Curvature(unit(primal), value / dot(primal, primal))

    def curvature_along(self, direction: Array) -> "Curvature":
        """`curvature` of a factorisation's direction, which lacks the slacks."""
        x, y = jnp.split(direction, [self.jacobian.variables])
        slacks = (self.jacobian.inner.times(x) - self.row_diagonal * y)[self.jacobian.equalities :]
        return self.curvature(jnp.where(self.free, join([x, slacks]), 0.0), y)

    def shifted(self, shift: Array) -> Array:
        return self.diagonal + shift * self.metric

    def compliance(self, shift: Array) -> Array:
        """The reciprocal of each slack's diagonal, or zero for a fixed slack."""
        n = self.jacobian.variables
        stiffness = jnp.maximum(self.shifted(shift)[n:], LEAST_SLACK_DIAGONAL)
        return jnp.where(self.free[n:], 1.0 / stiffness, 0.0)


class ShiftGuess(NamedTuple):
    """What one iteration's `convexify` tells the next."""

    shift: Array
    likely: Array
    last: Array
    """The last shift that any factorisation needed, or infinity."""

    @classmethod
    def none(cls, like: Array) -> "ShiftGuess":
        return cls(scalar(0, like), flag(False), scalar(jnp.inf, like))


class Attempt(NamedTuple):
    shift: Array
    equilibration: Saddle
    factors: Factors

    @property
    def unshifted(self) -> tuple[Inertia, Array]:
        """The inertia, and the direction of negative curvature without its scaling."""
        return self.factors.inertia, self.equilibration.scale * self.factors.direction


class Curvature(NamedTuple):
    """A unit direction along the rows, and the unshifted matrix's curvature in it."""

    direction: Array
    value: Array

    @property
    def found(self) -> Array:
        return self.value < 0

    def downhill(self, gradient: Array) -> Array:
        return jnp.where(dot(gradient, self.direction) > 0, -self.direction, self.direction)

    def only_if(self, condition: Array) -> "Curvature":
        return Curvature(*(jnp.where(condition, part, 0.0) for part in self))


class KKT(NamedTuple):
    """A factored `System`. `inertia` and `direction` describe it before the shift."""

    system: System
    shift: Array
    equilibration: Saddle
    factors: Factors
    inertia: Inertia
    direction: Array
    factorizations: Array

    @property
    def matrix(self) -> Saddle:
        system = self.system
        return self.equilibration._replace(hessian=system.hessian, jacobian=system.jacobian.inner)

    def next_guess(self, guess: ShiftGuess) -> ShiftGuess:
        """How the next `convexify` should begin. Only a failed attempt makes a shift likely."""
        lower = jnp.maximum(SHIFT_DECAY * self.shift, LEAST_SHIFT)
        shift, last = select(self.shift > 0, (lower, self.shift), (guess.shift, guess.last))
        return ShiftGuess(shift, self.factorizations > 1, last)

    def times(self, vector: Array) -> Array:
        """The product with the shifted Hessian block."""
        return self.system.times(vector) + self.shift * self.system.metric * vector

    def natural_units(self) -> Array:
        """Per primal unknown, a length over which the matrix's entries are about one."""
        variables = self.equilibration.variable_scale
        slacks = lax.rsqrt(jnp.maximum(self.system.shifted(self.shift)[variables.size :], 1.0))
        return jnp.where(self.system.free, join([variables, slacks]), 1.0)

    def solve(self, top: Array, bottom: Array, accurately: Any = False) -> tuple[Array, Array]:
        """The primal and dual parts of the solution for the right side `(top, bottom)`."""
        system, jacobian = self.system, self.system.jacobian
        n, equalities = jacobian.variables, jacobian.equalities
        matrix, compliance = self.matrix, system.compliance(self.shift)
        right = join([top[:n], bottom + jacobian.on_rows(compliance * top[n:])])
        right *= matrix.scale
        rough, fine = (scalar(epsilon(right) ** power, right) for power in (ROUGH, ACCURATE))
        target = jnp.where(accurately, fine, rough) * largest(right)
        scaled, _ = self._refined(matrix, right, target)
        solution = matrix.scale * scaled
        x, y = solution[:n], solution[n:]
        # Each of the two equations for a slack cancels badly where the other is accurate.
        from_row = (jacobian.inner.times(x) - system.row_diagonal * y - bottom)[equalities:]
        slacks = jnp.where(compliance > 1, from_row, compliance * (top[n:] + y[equalities:]))
        return join([x, slacks]), y

    def negative_curvature(self, wanted: Array, thorough: Array) -> Curvature:
        """A direction of negative curvature where one is `wanted` and found, else zero.

        It starts from the factorisation's own direction if there is one. If the factors are
        shifted, inverse iteration with them turns it toward the lowest eigenvector along the rows.
        Unless `thorough`, it stops after a few solves.
        """
        system = self.system
        no_rows = jnp.zeros_like(system.row_diagonal)
        none = Curvature(jnp.zeros_like(system.diagonal), scalar(0, no_rows))

        def improve(carry: tuple[Curvature, Array]) -> tuple[Curvature, Array]:
            last, _ = carry
            new = system.curvature(*self.solve(system.metric * last.direction, no_rows))
            settled = new.found & (last.value - new.value <= CURVATURE_SETTLED * -new.value)
            return new, ~settled & jnp.isfinite(new.value)

        def search() -> Curvature:
            known = system.curvature_along(self.direction)
            anywhere = none._replace(
                direction=unit(jnp.where(system.free, generic(none.direction), 0.0))
            )
            start = select(known.found, known, anywhere), self.factors.inertia.convex
            limit = jnp.where(thorough, MAX_INVERSE_ITERATIONS, QUICK_INVERSE_ITERATIONS)
            found, _ = repeat(lambda carry: carry[1], improve, start, limit)
            return found.only_if(found.found)

        return rarely(wanted & ~self.inertia.convex, search, none)

    def flattest(self) -> tuple[Array, Array]:
        """A move of the variables along the rows, and of the multipliers, that meets little force.

        It is one step of inverse iteration, from no special direction.
        """
        matrix, n = self.matrix, self.system.jacobian.variables
        right = jnp.pad(generic(matrix.variable_scale), (0, matrix.row_scale.size))
        solution = matrix.scale * self.system.solver.solve(matrix, self.factors, right)
        return solution[:n], solution[n:]

    def singular(self, error: Array) -> Array:
        """Whether the matrix is singular, or would be after a relative change by `error`."""
        matrix = self.matrix
        n, right = matrix.variables, generic(matrix.diagonal)
        # Eliminating a row that holds can round a flat direction's pivot to a positive one.
        blurred = jnp.any(self.system.holding)
        right = jnp.where(blurred | (jnp.arange(right.size) >= n), right, 0.0)
        solution, residual = self._refined(matrix, right, UNSOLVED)
        given_way = self.system.row_diagonal * matrix.row_scale**2 * solution[n:]
        residual = jnp.maximum(residual, largest(given_way))
        solved = (residual <= UNSOLVED) & (error * largest(solution[:n]) <= 1)
        return (self.inertia.dependent > 0) | ~solved

    def _refined(self, matrix: Saddle, right: Array, target: Array | float) -> tuple[Array, Array]:
        """A solution whose residual is at most `target` if it can be, and the last residual."""
        solver = self.system.solver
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
        solution, _, error, _ = repeat(lambda carry: carry[3], refine, start, MAX_REFINEMENTS)
        return solution, error
