"""Look for the global minimum by solving from many starts at once."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.api import compilation
from jaxip.api.options import read
from jaxip.api.solve_batch import solve_batch
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat, inputs
from jaxip.model.program import Parameters, Program
from jaxip.problem import Problem
from jaxip.solution import Solution
from jaxip.status import Status

REACH = 3.0  # Without a box, starts lie within this many times max(1, |x0|) of `x0`.
DRAWS_PER_SCREENED_START = 64


def multistart(
    problem: Problem, x0: PyTree, *args: PyTree, key: Array, starts: int = 64, **options: Any
) -> Solution:
    """The best solution from `starts` starts, which are solved as one batch.

    The first start is `x0`. Half of the others are a Latin hypercube in the box, or around `x0`
    where there is none. The rest are the most promising of many random points there. Like `solve`,
    this works under `jit`, `vmap` and `grad`.

    Args:
        problem: The objective, the constraints and the limits.
        x0: One start, which also gives the others their shapes.
        *args: The arguments of the problem's functions.
        key: From `jax.random.key`.
        starts: How many solves to make.
        **options: Those of `solve_batch`, except `in_axes`.

    Returns:
        The successful solution with the lowest objective or, if none, the least violated.

    Example:
        >>> problem = jaxip.Problem(lambda x: jnp.cos(3 * x) + x / 10, bounds=(-4.0, 4.0))
        >>> print(f"{jaxip.multistart(problem, 1.0, key=jax.random.key(0)).x:.3f}")
        -3.153
    """
    batch = _solve_from_everywhere(problem, x0, args, key, starts, options)
    violations = jnp.where(batch.status == Status.NON_FINITE, jnp.inf, batch.residuals.feasibility)
    objectives = jnp.where(batch.success, batch.objective, jnp.inf)
    return _take(batch, jnp.argmin(jnp.where(batch.success.any(), objectives, violations)))


def local_minima(
    problem: Problem,
    x0: PyTree,
    *args: PyTree,
    key: Array,
    starts: int = 64,
    separation: float = 1e-3,
    **options: Any,
) -> Solution:
    """The distinct minima that `multistart` reaches, as one batch with the best first.

    Two points are distinct if some variable differs by more than `separation`·max(1, |x|). If any
    solution is `second_order`, the others count as saddles. The number of minima is not known
    in advance, so this does not work under `jit`.
    """
    if not separation >= 0:
        raise ValueError(f"`separation` must be zero or more, not {separation!r}.")
    batch = _solve_from_everywhere(problem, x0, args, key, starts, options)
    if isinstance(batch.status, jax.core.Tracer):
        raise TypeError("`local_minima` needs values: call it outside jit, or use `multistart`.")
    leaves, _ = inputs.split(batch.x)
    points = np.hstack([np.reshape(leaf, (starts, -1)) for leaf in leaves])
    minima = np.flatnonzero(batch.second_order if batch.second_order.any() else batch.success)
    kept: list[int] = []
    for index in minima[np.argsort(np.asarray(batch.objective)[minima], kind="stable")]:
        apart = abs(points[kept] - points[index]) > separation * np.maximum(1, abs(points[index]))
        if apart.any(axis=1).all():
            kept.append(index)
    return _take(batch, np.array(kept, int))


def _take(batch: Solution, index: Any) -> Solution:
    return jax.tree.map(lambda leaf: leaf[index] if inputs.is_array(leaf) else leaf, batch)


def _solve_from_everywhere(
    problem: Problem,
    x0: PyTree,
    args: tuple[PyTree, ...],
    key: Array,
    starts: int,
    options: dict[str, Any],
) -> Solution:
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"`starts` must be a positive whole number, and static, not {starts!r}.")
    if not inputs.is_array(key) or (key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.number)):
        raise TypeError(f"`key` must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    x0 = inputs.as_point(x0.x if isinstance(x0, Solution) else x0)
    x0 = compilation.completed(problem, x0, args, trace_ints=False)
    leaves = compilation.run(problem, _Starts(int(starts)), x0, args, read()[0], key)
    points = inputs.split(x0)[1].fill(leaves)
    return solve_batch(problem, points, *args, in_axes=(0, *[None] * len(args)), **options)


@dataclasses.dataclass(frozen=True)
class _Starts:
    """The function to compile, which gives the leaves of `count` starts."""

    count: int

    def __call__(
        self,
        problem: compilation.Traceable,
        layout: compilation.Layout,
        arrays: compilation.Arrays,
        key: Array,
    ) -> list[Array]:
        program, parameters, start = compilation.trace(problem, layout, arrays)
        parameters, x = lax.stop_gradient((parameters, start.x))
        box = _box(x, program.limits(parameters)[:, : x.size])
        spread_key, screen_key = jax.random.split(key)
        points = [x[None], _latin_hypercube(spread_key, box, self.count // 2)]
        if screened := (self.count - 1) // 2:
            points.append(_most_promising(screen_key, box, screened, program, parameters))
        return jax.tree.leaves(flat.unflatten(jnp.concatenate(points), program.shapes["x"]))


def _box(x: Array, bounds: Array) -> Array:
    """The lower and upper corner of the region to search."""
    centre = jnp.clip(x, *bounds)
    reach = REACH * jnp.maximum(1.0, jnp.abs(centre))
    around = jnp.clip(jnp.stack([centre - reach, centre + reach]), bounds[:1], bounds[1:])
    return jnp.where(jnp.all(jnp.isfinite(bounds), axis=0, keepdims=True), bounds, around)


def _latin_hypercube(key: Array, box: Array, count: int) -> Array:
    """Points that fall, in each variable, one into each of `count` equal intervals."""
    order_key, place_key = jax.random.split(key)
    shape = count, box.shape[1]
    cells = jax.random.permutation(
        order_key, lax.broadcasted_iota(box.dtype, shape, 0), independent=True
    )
    shares = (cells + jax.random.uniform(place_key, shape, box.dtype)) / count
    return box[:1] + shares * (box[1:] - box[:1])


def _most_promising(
    key: Array, box: Array, count: int, program: Program, parameters: Parameters
) -> Array:
    """The random points whose ranks by objective and by violation have the lowest sum."""
    n = program.variables
    lower, upper = program.row_limits(parameters)

    def draw(key: Array) -> Array:
        return jax.random.uniform(key, (n,), box.dtype, *box)

    def measure(key: Array) -> tuple[Array, Array]:
        x = draw(key)
        rows = program.rows(parameters, x)
        violation = jnp.sum(jnp.abs(rows - jnp.clip(rows, lower, upper)))
        return program.objective(parameters, x), violation

    # Only the keys are kept, so that memory does not grow with the draws times the variables.
    keys = jax.random.split(key, count * DRAWS_PER_SCREENED_START)
    scores = lax.map(measure, keys, batch_size=count)
    ranks = sum(jnp.searchsorted(jnp.sort(score), score) for score in scores)
    return jax.vmap(draw)(keys[jnp.argsort(ranks)[:count]])
