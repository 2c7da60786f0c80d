"""One step of a control problem, by each scheme."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.arrays import PyTree, epsilon
from jaxip.jaxutil.loops import varying

Rates = Callable[
    [Any, PyTree], tuple[Any, PyTree]
]  # Of the cost and the state, at a time and state.

# Functions are read just inside a step's ends, since data may jump there.
INSET = 0.6  # The share of the step's length, as a power of the rounding error.
TIME_ROUNDINGS = 4  # The most by which a computed time is off.

RK4_NODES = (0.0, 0.5, 0.5, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

# Radau IIA with three points, of order five. The last point is the end of the step.
RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
POINTS = len(RADAU_NODES)
_POWERS = np.arange(1, POINTS + 1)
_INTEGRALS = (RADAU_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(
    RADAU_NODES[:, None] ** (_POWERS - 1)
)
RADAU_WEIGHTS = _INTEGRALS[-1]
RADAU_SLOPES = np.linalg.inv(_INTEGRALS)
"""From the changes of the state up to each point, to the slopes there of their polynomial."""


def inset(time: Array, length: Any) -> Array:
    """How far from its ends a step that begins at `time` is read."""
    return epsilon(time) ** INSET * length + TIME_ROUNDINGS * epsilon(time) * (time + length)


def radau_time(node: Array, time: Array, length: Any) -> Array:
    """The time of this one of `RADAU_NODES`, in a step that begins at `time`."""
    return time + node * length - jnp.where(node == 1, inset(time, length), 0)


def rk4(rates: Rates, time: Array, state: PyTree, length: Any, substeps: int) -> tuple[Any, PyTree]:
    """The cost of a step of this `length`, and the state at its end."""
    if substeps == 1:
        return _rk4_step(rates, time, state, length)

    def substep(state: PyTree, share: Any) -> tuple[PyTree, Any]:
        cost, state = _rk4_step(rates, time + share * length, state, length / substeps)
        return varying(state), cost

    shares = (np.arange(substeps) / substeps).astype(time.dtype)
    state, costs = lax.scan(substep, varying(state), shares)
    return jnp.sum(costs), state


def _rk4_step(rates: Rates, time: Array, state: PyTree, length: Any) -> tuple[Any, PyTree]:
    def along(start: PyTree, rate: PyTree, share: float) -> PyTree:
        return jax.tree.map(lambda a, b: a + (share * length) * b, start, rate)

    margin, middle = inset(time, length), time + length / 2
    times = time + margin, middle, middle, time + length - margin
    total, rate = (0.0, state), None
    for now, node, weight in zip(times, RK4_NODES, RK4_WEIGHTS, strict=True):
        cost, rate = rates(now, along(state, rate, node) if node else state)
        total = along(total, (cost, rate), weight)
    return total
