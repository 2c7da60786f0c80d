"""The words in which a `Solution` describes itself."""

import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.jaxutil.arrays import PyTree
from jaxip.report import places
from jaxip.status import Fault, Status

SHOWN_ENTRIES = 6
SHOWN_CHARACTERS = 120

OUTCOMES = {
    Status.SUCCESS: "Solved: the optimality conditions hold to `tol`.",
    Status.ACCEPTABLE: "Solved to within 100 times `tol`, or as far as rounding allows, where "
    "progress ended. {suspect} For more digits, avoid large terms that cancel.",
    Status.MAX_ITERATIONS: "Stopped at `max_iter`. {suspect} Raise `max_iter`, start closer to "
    "a solution, or rescale the problem so that its variables are near 1.",
    Status.INFEASIBLE: "No feasible point was found: the violation is stationary here. "
    "{suspect} Loosen a limit there, or try another start.",
    Status.UNBOUNDED: "The objective falls without limit along feasible points. {suspect} "
    "Add the missing bound or constraint, or check the objective's sign.",
    Status.STALLED: "No step makes progress. {suspect} Check that the functions are smooth "
    "there, rescale the problem, loosen `tol`, or try another start.",
    Status.NON_FINITE: "Met NaN or infinity. {suspect}",
    Status.INVALID_PROBLEM: "The problem is not valid. {suspect}",
    Status.MAX_TIME: "Stopped at `max_time`, with the best point so far. {suspect} Raise "
    "`max_time`, or pass this solution as the start to go on.",
}
OTHER_METHODS = "Curvilinear", "TrustRegion"  # In the order in which they are tried.
UNCHECKED = " The curvature was not confirmed, so this may be a saddle point."
DOMAIN = "Check the arguments, start where it is defined, or add bounds that keep x there."
WHERE_TRAP = (
    "The usual cause is the `where` trap: `jnp.where` differentiates the branch that it does "
    "not take, so give that branch a safe input too. `sqrt` and `norm` at zero do the same."
)
NO_DERIVATIVE = (
    "Look for a root, a norm, a logarithm or a division at zero, or for equal eigenvalues. "
    "Smooth that term, or add bounds that keep x away from there."
)
GRADIENT = "The objective's gradient is not finite in {variable}. "
JACOBIAN = "The constraints' Jacobian is not finite in {variable}. "
HESSIAN = "The second derivatives are not finite at x. "
MISSED_ENTRIES = (
    "The derivatives at x have entries outside the sparsity pattern that was found, so x may be "
    "no solution. Pass `linear_solver=jaxip.Dense()`, and please report this model."
)
FEW_RESIDUALS = (
    "There are fewer residuals and equalities than parameters, so the data cannot determine them "
    "all. Add data, or fix some parameters."
)
KINK = (
    "It is caught at a kink, where {place} switches branches. The methods need smooth functions. "
    "Give that term a variable t of its own, with the rows t >= a and t >= b for max(a, b), t <= a "
    "and t <= b for min(a, b), or t >= a and t >= -a for abs(a). Or smooth it, for instance with "
    "`jnp.logaddexp` or `jax.nn.softplus`."
)
SUSPECTS = {
    Fault.ROW: "The most violated row is {row}.",
    Fault.STATIONARITY: "The variable farthest from stationary is {variable}.",
    Fault.LIMIT: "The limits of {limited} are NaN or leave it no value. Make lower <= upper.",
    Fault.START: "The start is not finite at {variable}. Give it a finite value.",
    Fault.OBJECTIVE: "The objective is not finite at x. " + DOMAIN,
    Fault.ROW_VALUE: "The value of {row} is not finite at x. " + DOMAIN,
    Fault.GRADIENT: GRADIENT + WHERE_TRAP,
    Fault.JACOBIAN: JACOBIAN + WHERE_TRAP,
    Fault.HESSIAN: HESSIAN + WHERE_TRAP,
    Fault.PLAIN_GRADIENT: GRADIENT + NO_DERIVATIVE,
    Fault.PLAIN_JACOBIAN: JACOBIAN + NO_DERIVATIVE,
    Fault.PLAIN_HESSIAN: HESSIAN + NO_DERIVATIVE,
    Fault.FEW_RESIDUALS: FEW_RESIDUALS,
    Fault.OPTION: "`tol`, `feasibility_tol` and `first_barrier` must be positive and finite, "
    "`smoothing` finite and not negative, and `max_iter` not negative.",
}


class Suspect(NamedTuple):
    """A `Fault`, and the flat index of the row or variable that has it."""

    fault: int
    position: int


def entry_name(trees: dict[str, PyTree], position: int) -> str:
    """The path, such as `x['speed'][3]`, of a flat position in the named trees laid end to end."""
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            size = int(np.prod(leaf.shape))
            if position < size:
                index = [int(i) for i in np.unravel_index(position, leaf.shape)]
                return f"{name}{jax.tree_util.keystr(path)}{index or ''}"
            position -= size
    return "no entry"


def explain(
    status: Status, second_order: bool, suspect: Suspect, trees: dict[str, PyTree], conflict: str
) -> str:
    """What happened and what to try. `trees` has the shapes of `x` and of each kind of row."""

    def among(*names: str) -> str:
        return entry_name({name: trees[name] for name in names}, suspect.position)

    if suspect.fault == Fault.PATTERN:
        return MISSED_ENTRIES
    if suspect.fault == Fault.KINK:
        what = OUTCOMES[status].partition("{suspect}")[0] + (conflict and f"{conflict} ")
        return what + KINK.format(place=places.known.get(suspect.position, "an operation"))
    detail = conflict or SUSPECTS[Fault(suspect.fault)].format(
        row=among("eq", "ineq", "complementary"), variable=among("x"), limited=among("x", "ineq")
    )
    caveat = UNCHECKED if status <= Status.ACCEPTABLE and not second_order else ""
    if status == Status.SUCCESS and suspect.fault == Fault.FEW_RESIDUALS:
        caveat = f" {detail}{caveat}"
    return OUTCOMES[status].format(suspect=detail) + caveat


def of_retries(retries: int, winner: int) -> str:
    """What the other methods did, if any had a try."""
    if winner:
        name = OTHER_METHODS[winner - 1]
        return (
            f" This answer is from a second try with `{name}`, after the default method failed. "
            f"Pass `method=jaxip.{name}()` to begin with it."
        )
    names = " and ".join(f"`{name}`" for name in OTHER_METHODS[:retries])
    return names and f" A second try with {names} did no better than the default method."


def tally(statuses: Any, retried: Any = 0) -> str:
    """A count per status, such as `4 instances: 3 SUCCESS, 1 INFEASIBLE`."""
    codes, counts = np.unique(np.asarray(statuses), return_counts=True)
    parts = [f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)]
    second = f"; {retried} had a second try" if retried else ""
    return f"{counts.sum()} instances: {', '.join(parts) or 'none'}{second}"


def has_value(field: Any) -> bool:
    return isinstance(field, jax.Array | np.ndarray | np.generic) and not isinstance(
        field, jax.core.Tracer
    )


def abridge(tree: PyTree) -> str:
    """A pytree of arrays in one short line."""
    with np.printoptions(precision=SHOWN_ENTRIES, threshold=SHOWN_ENTRIES):
        text = str(jax.tree.map(lambda leaf: np.asarray(leaf) if has_value(leaf) else leaf, tree))
    return textwrap.shorten(text, SHOWN_CHARACTERS, placeholder=" ...")
