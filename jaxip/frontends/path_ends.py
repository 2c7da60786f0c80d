"""Which rows of `path` hold at the first state and at the last.

No control follows the last state, so there a row with the control is left out. Nothing moves a
given first state, so there a row without it is. As a rule the trace shows which rows are which.
In `C @ x + D @ u` with `D` in `args`, only the values do. Those rows are told apart once per solve,
and are left out by lifting their limit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.frontends import dependence
from jaxip.frontends.specification import Args, Specification, Stage, float_type
from jaxip.jaxutil.arrays import PyTree, count, epsilon
from jaxip.model import flat

LEFT_OUT = -1.0  # The value of a row that is not imposed.
PROBE_SIZES = np.outer([1e-4, 1e-2, 1, 1e2, 1e4, 1e8], [1, -1]).ravel()
NEARLY_ACTIVE = 0.25  # As a power of the rounding error.


def imposed(spec: Specification, number: Array, at: Stage, rows: PyTree, args: Args) -> PyTree:
    """The `rows` at one state, without those that the trace shows not to hold there."""
    time = spec.path_time(number, at)

    def depend_on(field: str) -> PyTree:
        def function(value: PyTree) -> PyTree:
            return spec.path_rows(time, at._replace(**{field: value}), args)

        return dependence.on_input(function, getattr(at, field), rows)

    is_fixed, by_value = spec.has_fixed_start(args), _needs_values(spec, time, at, args)

    def kept(value: Array, on_control: np.ndarray, on_parameters: np.ndarray) -> Array:
        first, last = is_fixed & ~(on_control | on_parameters), on_control & (not by_value)
        omitted_at = np.select([first, last], [0, spec.steps], -1)
        return jnp.where(number == count(omitted_at), LEFT_OUT, value)

    return jax.tree.map(kept, rows, depend_on("control"), depend_on("parameters"))


def upper_limits(spec: Specification, like: Stage, args: Args) -> PyTree:
    """Zero, or infinity where the values show that a row is left out. `like` gives the shapes."""
    first, last = (spec.path_time(jnp.asarray(k, jnp.int32), like) for k in (0, spec.steps))
    if not _needs_values(spec, last, like, args):
        return 0.0
    dtype, shapes = float_type(like), jax.eval_shape(lambda: spec.path_rows(last, like, args))
    rng = np.random.default_rng(0)

    def probes(tree: PyTree) -> PyTree:
        draws = PROBE_SIZES[:, None] * rng.uniform(0.5, 1.5, (len(PROBE_SIZES), flat.size(tree)))
        return flat.unflatten(jnp.asarray(draws, dtype), tree)

    def table(time: Array, states: PyTree) -> Array:
        """The rows, by state and then by a pair of control and parameters."""

        def rows(state: PyTree, control: PyTree, parameters: PyTree, _: np.ndarray) -> Array:
            at = like._replace(state=state, control=control, parameters=parameters)
            return flat.flatten(spec.path_rows(time, at, args), dtype)

        by_control = jax.vmap(rows, (None, 0, 0, 0))
        return jax.vmap(lambda x: by_control(x, controls, parameters, PROBE_SIZES))(states)

    states, controls = probes(like.state), probes(like.control)
    parameters = jax.tree.map(lambda p: jnp.stack([p] * len(PROBE_SIZES)), like.parameters)
    upper = jnp.zeros((spec.steps + 1, flat.size(shapes)), dtype)
    upper = upper.at[-1].set(jnp.where(_is_flat(table(last, states)), 0, upper[-1] + jnp.inf))
    if spec.has_fixed_start(args):
        parameters, start = probes(like.parameters), spec.first_state(like.parameters, args)
        stacked = jax.tree.map(lambda a, b: jnp.append(a[None].astype(dtype), b, 0), start, states)
        values = table(first, stacked)
        # Probes can miss a dependence. So a row stays unless it varies with the state, and is in
        # the way: a constant row that holds does no harm.
        on_state = _is_flat(values) & ~_is_flat(values.swapaxes(0, 1))
        in_the_way = jnp.any(values[0] > -(epsilon(values) ** NEARLY_ACTIVE), axis=0)
        upper = upper.at[0].set(jnp.where(on_state & in_the_way, jnp.inf, upper[0]))
    return flat.unflatten(lax.stop_gradient(upper), shapes)


def _needs_values(spec: Specification, time: Array, at: Stage, args: Args) -> bool:
    """Whether the rows' slopes in the control are computed from the time or from traced data."""

    def slopes(at: Stage) -> PyTree:
        def rows(control: PyTree) -> Array:
            found = spec.path_rows(time, at._replace(control=control), args)
            return flat.flatten(found, float_type(at))

        return jax.jvp(rows, (at.control,), (at.control,))[1]

    return dependence.reads_captured(slopes, at)


def _is_flat(values: Array) -> Array:
    """For each row, whether its finite values are constant along the second axis. It needs some."""
    finite = jnp.isfinite(values)
    low = jnp.min(values, axis=1, where=finite, initial=np.inf)
    high = jnp.max(values, axis=1, where=finite, initial=-np.inf)
    return jnp.all(high <= low, axis=0) & jnp.any(jnp.sum(finite, axis=1) > 1, axis=0)
