"""Which rows and bounds of an infeasible problem cannot hold together.

At a least violation, the forces of the violated rows cancel each other and those of some bounds.
Whatever exerts no force there has no part in the conflict.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.jaxutil.arrays import PyTree
from jaxip.report.messages import entry_name

LEAST_FORCE = 0.2  # Beside the largest, as a power of the rounding error.
NAMED_ROWS, NAMED_BOUNDS = 4, 3


class Conflict(NamedTuple):
    """A row or a bound that takes part in a conflict."""

    path: str
    """Such as `ineq['demand']` or `x['speed'][3]`."""
    kind: str
    """`"row"`, `"lower bound"` or `"upper bound"`."""
    miss: float
    """By how much it is violated, in its own units. A bound always holds."""
    share: float
    """Its part of the forces that keep the scaled violation from falling. They sum to one."""


def find(rows: dict[str, PyTree], lower: PyTree, upper: PyTree, notes: Any) -> list[Conflict]:
    """From the multipliers of an `INFEASIBLE` solution. The largest share comes first."""
    if not notes.misses.any():
        return []
    work = notes.objective_scale * np.abs(_flat(rows)) * notes.misses
    units = notes.objective_scale * np.where(notes.units > 0, notes.units, 1.0)
    forces = {
        "row": np.sqrt(work / (notes.elasticity or work.sum())),
        "lower bound": units * _flat(lower),
        "upper bound": units * _flat(upper),
    }
    least = np.finfo(work.dtype).eps ** LEAST_FORCE * forces["row"].max()
    total = sum(each[each > least].sum() for each in forces.values())
    found = [
        Conflict(
            entry_name(rows if kind == "row" else {"x": lower}, position),
            kind,
            float(notes.misses[position]) if kind == "row" else 0.0,
            float(each[position] / total),
        )
        for kind, each in forces.items()
        for position in np.flatnonzero(each > least).tolist()
    ]
    return sorted(found, key=lambda conflict: -conflict.share)


def describe(found: list[Conflict]) -> str:
    """A sentence that names the first few, or none if there are none."""
    rows = [f"{each.path} (missed by {each.miss:.3g})" for each in found if each.kind == "row"]
    bounds = [f"the {each.kind} of {each.path}" for each in found if each.kind != "row"]
    named = rows[:NAMED_ROWS] + bounds[:NAMED_BOUNDS]
    if len(named) < 2:
        return "".join(f"This cannot hold: {name}." for name in named)
    if len(found) > len(named):
        named.append(f"{len(found) - len(named)} more, which `jaxip.conflict` lists")
    return f"These cannot hold together: {', '.join(named[:-1])} and {named[-1]}."


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
