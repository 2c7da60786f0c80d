"""Choose scales at the start. What is already of a moderate size is left alone."""

import jax.numpy as jnp
from jax import Array

from jaxip.linalg.vectors import largest
from jaxip.model.standard import Form, Linearization, Scales

LARGE_VARIABLE = 1e3
NARROW_BOX = 1e-3
STEEPEST_OBJECTIVE = 10.0
STEEPEST_ROW = 100.0
FLATTEST_OBJECTIVE = 1.0
FLATTEST_ROW = 1e-3
LARGEST_SCALE = 1e8


def of_variables(x: Array, limits: Array) -> Array:
    """The unit of each variable: its size if that is large, or its box's if that is tiny."""
    size, box = jnp.abs(x), jnp.max(jnp.abs(limits), axis=0)
    narrow = (box > 0) & (box < NARROW_BOX)
    return _power_of_two(jnp.where(narrow, box, jnp.where(size > LARGE_VARIABLE, size, 1.0)))


def of_functions(local: Linearization, form: Form) -> Scales:
    """Scales that bring the gradients at `local` to a moderate size."""
    variables = form.scales.variables
    free, limits = form.free[: variables.size], form.limits[:, variables.size :]
    reach = jnp.max(jnp.where(jnp.isfinite(limits), jnp.abs(limits), 0.0), axis=0)
    values = jnp.maximum(jnp.abs(local.rows), local.jacobian.on_rows(reach))
    columns = free.astype(variables.dtype)
    objective = largest(jnp.where(free, local.gradient[: variables.size], 0.0))
    rows = local.jacobian.inner.row_sizes(columns)
    return Scales(
        _moderate(objective, 0.0, FLATTEST_OBJECTIVE, STEEPEST_OBJECTIVE),
        variables,
        _moderate(rows, values, FLATTEST_ROW, STEEPEST_ROW),
    )


def _moderate(slope: Array, value: Array | float, flattest: float, steepest: float) -> Array:
    # A row whose value or limit is not small is flat only here, not small in its units.
    size = jnp.maximum(slope, value)
    scale = jnp.where(slope > steepest, steepest / slope, 1.0)
    scale = jnp.where((slope > 0) & (size < flattest), 1.0 / size, scale)
    return _power_of_two(jnp.clip(scale, 1.0 / LARGEST_SCALE, LARGEST_SCALE))


def _power_of_two(value: Array) -> Array:
    mantissa, _ = jnp.frexp(value)
    return value / (2 * mantissa)
