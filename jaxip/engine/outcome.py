"""The result of a solve as flat arrays, and its translation into a `Solution`."""

from typing import NamedTuple

from jax import Array

from jaxip.model import flat
from jaxip.model.program import Program
from jaxip.model.standard import Scales
from jaxip.solution import History, Multipliers, Residuals, Solution, Stats


class Answer(NamedTuple):
    """Everything that has a derivative, in the user's units."""

    primal: Array
    """The variables, then the inequalities' slacks."""
    objective: Array
    multipliers: Array
    duals: Array
    """Lower and upper, over the variables and the slacks."""


class Surroundings(NamedTuple):
    """What only the answer's derivatives need."""

    gaps: Array
    stiffness: Array
    """Per limit, its scaled dual over its gap: infinite if it is active, and zero if inactive."""
    scales: Scales


class Outcome(NamedTuple):
    answer: Answer
    surroundings: Surroundings | None
    status: Array
    second_order: Array
    regular: Array
    residuals: Residuals
    stats: Stats
    history: History | None
    notes: Array
    integration_error: Array | None = None

    def solution(self, program: Program) -> Solution:
        """Give the flat arrays the user's structure. They may have a leading batch axis."""
        answer, history, shapes = self.answer, self.history, program.shapes
        rows = shapes["eq"], shapes["ineq"], shapes["complementary"]
        eq, ineq, pairs = flat.unflatten(answer.multipliers, rows)
        lower, upper = (flat.unflatten(answer.duals[..., side, :], shapes["x"]) for side in (0, 1))
        return Solution(
            flat.unflatten(answer.primal, shapes["x"]),
            answer.objective,
            Multipliers(eq, ineq, lower, upper),
            self.status,
            self.second_order,
            self.regular,
            self.residuals,
            self.stats,
            history and history._replace(x=flat.unflatten(history.x, shapes["x"])),
            self.notes,
            pairs,
            self.integration_error,
        )
