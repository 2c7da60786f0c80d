"""One step of a control problem, by each scheme."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.jaxutil.arrays import PyTree

Rates = Callable[
    [Any, PyTree], tuple[Any, PyTree]
]  # Of the cost and the state, at a time and state.

RK4_NODES = (0.0, 0.5, 0.5, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

# Radau IIA with three points, of order five. The last point is the end of the step.
RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, len(RADAU_NODES) + 1)
_INTEGRALS = (RADAU_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(
    RADAU_NODES[:, None] ** (_POWERS - 1)
)
RADAU_WEIGHTS = _INTEGRALS[-1]
RADAU_SLOPES = np.linalg.inv(_INTEGRALS)
"""From the changes of the state up to each point, to the slopes there of their polynomial."""


def rk4(rates: Rates, time: Any, state: PyTree, length: Any) -> tuple[Any, PyTree]:
    """The cost of a step of this `length`, and the state at its end."""

    def along(start: PyTree, rate: PyTree, share: float) -> PyTree:
        return jax.tree.map(lambda a, b: a + (share * length) * b, start, rate)

    total, rate = (0.0, state), None
    for node, weight in zip(RK4_NODES, RK4_WEIGHTS, strict=True):
        cost, rate = rates(time + node * length, along(state, rate, node) if node else state)
        total = along(total, (cost, rate), weight)
    return total
