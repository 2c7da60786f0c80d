"""Estimate how far from the plan the true system would end each step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxip.frontends import schemes
from jaxip.frontends.schemes import POINTS, RADAU_NODES
from jaxip.frontends.specification import Args, Specification, Stage, float_type
from jaxip.jaxutil.arrays import epsilon, join, tiny
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import uses
from jaxip.model import flat

Rate = Callable[[Array, Array], Array]  # Of a flat state, at a time.

# An entry's range counts as at least this share of its size, and so many roundings of the largest.
LEAST_RANGE, ROUNDINGS = 1e-3, 1e4
MOST_AT_ONCE = 2**20  # Entries of the Jacobians that are held together.

RICHARDSON = 16 / 15  # The error of an RK4 step, over its distance from two half steps.

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(POINTS + 1)
GAUSS_NODES, GAUSS_WEIGHTS = (_ROOTS + 1) / 2, _WEIGHTS / 2
_POWERS = np.arange(POINTS)
# From values at Radau's points, to their polynomial at Gauss's: with a zero at the start, or not.
OF_CHANGES, OF_RATES = (
    GAUSS_NODES[:, None] ** powers @ np.linalg.inv(RADAU_NODES[:, None] ** powers)
    for powers in (_POWERS + 1, _POWERS)
)
# With W = (1 − γz)⁻¹, exp(τz) = W² Σₖ Lₖ¹(τ/γ) (1 − W)ᵏ in Laguerre's polynomials. Three terms and
# this γ make the estimate exact for x′ = λx, both as z = hλ → 0 and to leading order as z → −∞.
GAMMA = 360**-0.25
_LEFT = (1 - GAUSS_NODES) / GAMMA
LAGUERRE = np.stack([np.ones_like(_LEFT), 2 - _LEFT, 3 - 3 * _LEFT + _LEFT**2 / 2]) * GAUSS_WEIGHTS


def of_steps(spec: Specification, stages: Stage, points: Any, args: Args) -> Array:
    """Per step, the largest error of a state's entry, as a share of its range over the plan.

    `stages` has a row per step, and for Radau per substep, with the states at its `points`.
    """
    dtype, intervals = float_type(stages), len(jax.tree.leaves(stages.state)[0])

    def one(inputs: tuple[Array, Stage, Any]) -> tuple[Array, Array]:
        number, at, points = inputs

        @jax.jit
        def rate(time: Array, state: Array) -> Array:
            moved = at._replace(state=flat.unflatten(state, at.state))
            return flat.flatten(spec.rate(time, moved, args), dtype)

        start = flat.flatten(at.state, dtype)
        time, length = spec.span(number, at, intervals // spec.steps)
        if spec.scheme == "rk4":
            return _by_halving(rate, time, start, length, spec.substeps)
        points = jax.vmap(lambda point: flat.flatten(point, dtype))(points)
        return _from_defect(rate, time, start, length, points), join([start[None], points])

    inputs = jnp.arange(intervals, dtype=jnp.int32), stages, points
    at_once = max(1, MOST_AT_ONCE // (flat.size(stages.state) // intervals) ** 2)
    if spec.scheme == "rk4" or intervals <= at_once:
        errors, states = jax.vmap(one)(inputs)
    else:
        errors, states = lax.map(one, inputs, batch_size=at_once)
    errors = jnp.abs(errors).reshape(spec.steps, intervals // spec.steps, -1).sum(axis=1)
    shares = errors / _ranges(states.reshape(-1, states.shape[-1]))[None, :]
    return jnp.max(jnp.where(shares < 1, shares, 1), axis=1)  # Not a number counts as all of it.


def _ranges(states: Array) -> Array:
    finite = jnp.isfinite(states)
    low = jnp.min(states, axis=0, where=finite, initial=np.inf)
    high = jnp.max(states, axis=0, where=finite, initial=-np.inf)
    sizes = jnp.maximum(high, -low)
    noise = ROUNDINGS * epsilon(states) * jnp.max(sizes) + tiny(states)
    return jnp.maximum(high - low, jnp.maximum(LEAST_RANGE * sizes, noise))


def _by_halving(
    rate: Rate, time: Array, start: Array, length: Any, substeps: int
) -> tuple[Array, Array]:
    """RK4's error, and the states that it passes. One loop takes the step and its two halves."""

    def take(last: Array, part: Any) -> tuple[Array, Array]:
        offset, share = part
        now, state = time + offset * length, jnp.where(offset == 0, start, last)
        _, end = schemes.rk4(lambda *at: (0.0, rate(*at)), now, state, share * length, substeps)
        return varying(end), end

    parts = np.array([[0, 1], [0, 0.5], [0.5, 0.5]], start.dtype)
    whole, middle, end = lax.scan(take, varying(start), parts)[1]
    return RICHARDSON * (whole - end), jnp.stack([start, middle, whole])


def _from_defect(rate: Rate, time: Array, start: Array, length: Any, points: Array) -> Array:
    """Radau's error, h ∫ exp((1 − s) hJ) δ(s) ds for the defect δ of its polynomial.

    The exponential is approximated by a rational function that decays, as stiff errors do.
    """
    dtype, size = start.dtype, start.size
    nodes = jnp.asarray(np.r_[GAUSS_NODES, RADAU_NODES], dtype)
    between = start[None, :] + OF_CHANGES.astype(dtype) @ (points - start[None, :])
    times = schemes.radau_time(nodes, time, length)
    true, collocated = jnp.split(jax.vmap(rate)(times, join([between, points])), [len(between)])
    moments = length * LAGUERRE.astype(dtype) @ (OF_RATES.astype(dtype) @ collocated - true)

    reverse = uses(jax.make_jaxpr(rate)(times[-1], start).eqns, "custom_vjp_call")
    jacobian = (jax.jacrev if reverse else jax.jacfwd)(rate, 1)(times[-1], points[-1])
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    factors = lu_factor(jnp.eye(size, dtype=dtype) - GAMMA * length * jacobian)

    def horner(total: Array, row: Any) -> tuple[Array, None]:
        moment, in_sum = row
        damped = lu_solve(factors, total)
        return varying(jnp.where(in_sum, moment + total - damped, damped)), None

    # Two trips sum the series, and two more multiply it by W².
    rows = moments[np.array([1, 0, 0, 0])], np.array([True, True, False, False])
    return lax.scan(horner, varying(moments[2]), rows)[0]
