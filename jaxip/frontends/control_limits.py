"""The limits on a control problem's variables and on its inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.frontends import path_ends, soft
from jaxip.frontends.specification import Args, Specification, Stage, rows_of
from jaxip.frontends.trajectory import Trajectory, extended
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat, limits

Pair = tuple[PyTree, PyTree]


def on_variables(spec: Specification, args: Args, shapes: Trajectory | None = None) -> Pair:
    """A given first state is a fixed variable, and so are a given duration and the grid.

    Only a free first state and soft rows need the `shapes` of the variables.
    """
    first = None if spec.initial is None else spec.first_state(spec.parameters, args)
    if first is None:
        assert shapes is not None
        states = _read(spec, "state_bounds", "states", shapes.states, args)
        later = rows_of(states, np.s_[1:])
    else:
        later = _read(spec, "state_bounds", "states", _with_rows(first, spec.steps), args)
        free = (jax.tree.map(lambda a, s=s: jnp.full_like(a, s), first) for s in (-np.inf, np.inf))
        starts = (first, first) if spec.has_fixed_start(args) else tuple(free)
        states = jax.tree.map(lambda a, b: jnp.append(a[None].astype(b.dtype), b, 0), starts, later)
    controls = spec.constant("control_bounds", args)
    limits.check_pair(controls, "control_bounds")
    parameters: Pair = None, None
    if spec.parameters is not None:
        parameters = _read(spec, "parameter_bounds", "parameters", spec.parameters, args)
    violations: Pair = None, None
    if spec.soft is not None:
        assert shapes is not None
        violations = 0.0, soft.most_violations(prices(spec, one_stage(spec, shapes), args))

    def side(number: int) -> Trajectory:
        plain = Trajectory(
            states[number],
            controls[number],
            spec.duration[number] if spec.is_free else spec.duration,
            rows_of(later[number], np.s_[:, None]) if spec.scheme == "radau" else None,
        )
        return extended(
            plain, parameters=parameters[number], violations=violations[number], grid=spec.grid
        )

    return side(0), side(1)


def on_rows(spec: Specification, args: Args, shapes: Trajectory) -> Pair:
    sides: dict[str, Pair] = {}
    if spec.path:
        sides["path"] = None, path_ends.upper_limits(spec, one_stage(spec, shapes), args)
    if spec.final_path:
        sides["final_path"] = None, 0.0
    if spec.rate_bounds is not None:
        lower, upper = _read(spec, "rate_bounds", "controls", shapes.controls, args)
        if spec.previous is None:
            lower = jax.tree.map(lambda rows: rows.at[0].set(-np.inf), lower)
            upper = jax.tree.map(lambda rows: rows.at[0].set(np.inf), upper)
        sides["rate"] = lower, upper
    lower, upper = ({name: pair[number] for name, pair in sides.items()} for number in (0, 1))
    return lower, upper


def prices(spec: Specification, at: Stage, args: Args) -> dict[str, PyTree]:
    """Those of the soft rows at one state."""

    def rows() -> dict[str, PyTree]:
        time = spec.path_time(jnp.zeros((), jnp.int32), at)
        along = {"path": spec.path_rows(time, at, args)} if spec.path else {}
        at_end = spec.end_rows("final_path", at, args)
        return along | ({"final_path": at_end} if spec.final_path else {})

    shapes = jax.eval_shape(rows)
    return {name: soft.prices(spec, name, part, args) for name, part in shapes.items()}


def one_stage(spec: Specification, shapes: Trajectory) -> Stage:
    """Zeros for a state and a control, with the first guesses of the constants."""
    dtype = jax.tree.leaves(shapes.states)[0].dtype
    state, control = jax.tree.map(lambda a: jnp.zeros(a.shape[1:], dtype), tuple(shapes[:2]))
    constants = spec.first_duration if spec.is_free else None, spec.parameters
    return Stage(state, control, *jax.tree.map(lambda a: jnp.asarray(a, dtype), constants))


def _read(spec: Specification, name: str, subject: str, like: PyTree, args: Args) -> Pair:
    """Both sides of a pair of limits, each shaped `like` its subject."""
    pair, shapes = spec.constant(name, args), _with_rows(like)
    pair = (None, None) if pair is None else pair
    lower, upper = limits.read(pair, shapes, name, subject, jnp.result_type(float))
    return flat.unflatten(lower, shapes), flat.unflatten(upper, shapes)


def _with_rows(tree: PyTree, *rows: int) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*rows, *a.shape), a.dtype), tree)
