"""Plan a motion."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.frontends import shifting
from jaxip.frontends import soft as soft_rows
from jaxip.frontends.schemes import POINTS
from jaxip.frontends.specification import as_floats
from jaxip.frontends.trajectory import Trajectory, extended
from jaxip.frontends.transcription import Transcription
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import inputs, limits
from jaxip.problem import Function, Limits, Problem, Term
from jaxip.solution import Solution

SCHEMES = ("rk4", "radau", "discrete")
GRID_TOLERANCE = 1e-6  # On its ends, which a cumulative sum may miss.


@jax.tree_util.register_static
class OptimalControl(Problem):
    """Steer a system from `initial` at the least cost. Its `x` is a `Trajectory`.

    States and controls may be any pytrees. A control is constant over each step.

    Args:
        dynamics: `dynamics(t, state, control, *args)` is the state's rate.
        cost: Takes the same arguments, and is integrated over time by the same scheme.
        steps: How many steps to take.
        duration: A number, or a pair of limits, which makes it a variable.
        initial: The first state, or a function `fn(*args)` that returns it. With `None` it is free.
        final_cost: `final_cost(state, *args)` is added for the last state.
        final: `final(state, *args)` must be zero for the last state.
        path: Takes the arguments of `dynamics`, and must be at most zero at the start of each
            step. Entries that do not depend on the control hold at the end of each step instead.
        state_bounds: `(lower, upper)` on the states after the first, or a function `fn(*args)`
            that returns the pair. A side is as in `Problem`, and may have a row per step.
        control_bounds: The same for the controls.
        scheme: `"rk4"` is multiple shooting, and `"radau"` is collocation of order five, for stiff
            systems. With `"discrete"`, `dynamics` returns the next state, `t` is the step's index,
            the costs are summed, and `duration` may be left out.
        grid: The `steps + 1` ends of the steps, as rising fractions of the duration from 0 to 1.
            By default the steps are equal.
        substeps: How many Runge-Kutta steps to take within each step.
        final_path: `final_path(state, *args)` must be at most zero for the last state.
        soft: The cost per unit by which a row of `path` or `final_path` is violated at a step. It
            is a number, a pytree prefix of `path` in which `None` keeps a row hard, or a function
            `fn(*args)` that returns either.
        rate_bounds: Limits like `control_bounds`, on the control's change from step to step.
        previous: The control before the first step, or a function `fn(*args)` that returns it.
            Without it, `rate_bounds` leave the first control free.
        initial_cost: `initial_cost(state, *args)` is added for the first state.
        parameters: A first guess of unknown constants, as any pytree. Every function gets them
            before `*args`, and the answer is `x.parameters`.
        parameter_bounds: Limits on those.

    Example:
        >>> brake = jaxip.OptimalControl(
        ...     lambda t, x, u: u, lambda t, x, u: x**2 + u**2, steps=20, duration=1.0, initial=1.0
        ... )
        >>> print(f"{jaxip.solve(brake, brake.guess(1.0, 0.0)).objective:.3f}")
        0.762
    """

    _transcription: Transcription

    def __init__(
        self,
        dynamics: Function,
        cost: Function,
        *,
        steps: int,
        duration: Any = None,
        initial: Any = None,
        final_cost: Function | None = None,
        final: Function | None = None,
        path: Function | None = None,
        state_bounds: Limits | None = None,
        control_bounds: Limits | None = None,
        scheme: str = "rk4",
        grid: Any = None,
        substeps: int = 1,
        final_path: Function | None = None,
        soft: Any = None,
        rate_bounds: Limits | None = None,
        previous: Any = None,
        initial_cost: Function | None = None,
        parameters: PyTree = None,
        parameter_bounds: Limits | None = None,
    ) -> None:
        if scheme not in SCHEMES:
            raise ValueError(f"`scheme` must be one of {SCHEMES}, not {scheme!r}.")
        steps = _read_count("steps", steps)
        parts = Transcription(
            dynamics=dynamics,
            cost=cost,
            steps=steps,
            duration=_read_duration(duration, steps, scheme),
            initial=initial,
            final_cost=final_cost,
            final=final,
            path=path,
            state_bounds=(None, None) if state_bounds is None else state_bounds,
            control_bounds=(None, None) if control_bounds is None else control_bounds,
            scheme=scheme,
            grid=None if grid is None else _read_grid(grid, steps),
            substeps=_read_count("substeps", substeps),
            final_path=final_path,
            soft=soft,
            rate_bounds=rate_bounds,
            previous=previous,
            initial_cost=initial_cost,
            parameters=None if parameters is None else _read_parameters(parameters),
            parameter_bounds=parameter_bounds,
        )
        _check(parts)
        has_rows = path or final_path or rate_bounds is not None
        ineq, ineq_bounds = (parts.ineq, parts.ineq_bounds) if has_rows else (None, None)
        super().__init__(parts.objective, parts.eq, ineq, parts.bounds, ineq_bounds)
        object.__setattr__(self, "_transcription", parts)

    def guess(self, state: PyTree, control: PyTree) -> Trajectory:
        """A start that repeats one state and one control. A free duration starts mid-range."""
        parts, (state, control) = self._transcription, as_floats((state, control))
        dtype, within = jnp.result_type(*jax.tree.leaves((state, control))), POINTS * parts.substeps

        def repeated(tree: PyTree, *rows: int) -> PyTree:
            return jax.tree.map(lambda a: jnp.full((*rows, *a.shape), a, dtype), tree)

        plan = Trajectory(
            repeated(state, parts.steps + 1),
            repeated(control, parts.steps),
            jnp.asarray(parts.first_duration, dtype),
            repeated(state, parts.steps, within - 1) if parts.scheme == "radau" else None,
        )
        return extended(plan, parameters=repeated(parts.parameters), grid=repeated(parts.grid))

    def shift(self, solution: Solution) -> Solution:
        """A warm start for the same problem one step later, from one solution or from a batch."""
        if not (isinstance(solution, Solution) and isinstance(solution.x, Trajectory)):
            raise TypeError("`shift` takes the whole `Solution` of an `OptimalControl` problem.")
        parts = self._transcription
        return shifting.shift(solution, parts.initial is not None, parts.previous is not None)

    def _terms(self) -> Sequence[Term]:
        return self._transcription.terms()

    def _integration_error(self) -> Function | None:
        parts = self._transcription
        return None if parts.scheme == "discrete" else parts.integration_error

    def _is_partial(self, x0: PyTree) -> bool:
        parts = self._transcription
        return isinstance(x0, Trajectory) and (
            (x0.violations is None) != (parts.soft is None)
            or (x0.grid is None) != (parts.grid is None)
            or (x0.parameters is None and parts.parameters is not None)
        )

    def _missing(self, x0: Trajectory, *args: PyTree) -> PyTree:
        parts = self._transcription
        return None if parts.soft is None else parts.violations(x0, *args)

    def _completed(self, x0: Trajectory, missing: PyTree, dtype: Any) -> Trajectory:
        parts = self._transcription
        grid, first = jax.tree.map(lambda a: a.astype(dtype), (parts.grid, parts.parameters))
        parameters = first if x0.parameters is None else x0.parameters
        return extended(x0, parameters=parameters, violations=missing, grid=grid)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(OptimalControl, **vars(self._transcription)), ()


def _check(parts: Transcription) -> None:
    """What can be checked without `args`."""
    for name in "dynamics", "cost", "final_cost", "final", "path", "final_path", "initial_cost":
        function = getattr(parts, name)
        if not callable(function) and (function is not None or name in ("dynamics", "cost")):
            raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    for name in "rate_bounds", "parameter_bounds":
        if (pair := getattr(parts, name)) is not None and not callable(pair):
            limits.check_pair(pair, name)
    needs = {
        "soft": ("path", "final_path"),
        "previous": ("rate_bounds",),
        "parameter_bounds": ("parameters",),
    }
    for name, others in needs.items():
        if getattr(parts, name) is not None and all(getattr(parts, n) is None for n in others):
            raise ValueError(f"`{name}` has no effect without `{'` or `'.join(others)}`.")
    if not callable(parts.soft):
        soft_rows.check(parts.soft)
    if parts.scheme == "discrete" and (parts.grid is not None or parts.substeps > 1):
        raise ValueError(
            f"`{'substeps' if parts.grid is None else 'grid'}` divides time, and "
            'scheme="discrete" integrates nothing. Do that in `dynamics`, by the index of the step.'
        )


def _read_count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be a positive whole number, and static, not {value!r}.")
    return int(value)


def _read_grid(grid: Any, steps: int) -> Any:
    """In NumPy, unless it is traced."""
    xp: Any = jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(grid)) else np
    try:
        ends = xp.array(grid, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`grid` must be an array of numbers, not {grid!r}.") from error
    if ends.shape != (steps + 1,):
        raise ValueError(
            f"With steps={steps}, `grid` needs the {steps + 1} ends of the steps, but has shape "
            f"{ends.shape}."
        )
    if xp is np:
        if not (
            np.all(np.diff(ends) > 0) and np.allclose(ends[[0, -1]], [0, 1], 0, GRID_TOLERANCE)
        ):
            raise ValueError(
                f"`grid` must rise strictly from 0 to 1, as fractions of the duration, not {ends}."
            )
        ends[[0, -1]] = 0, 1
    return ends


def _read_parameters(parameters: PyTree) -> PyTree:
    leaves = jax.tree.leaves(parameters)
    if not all(inputs.is_numeric(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"`parameters` must be a first guess of real numbers, not {parameters!r}.")
    if not all(_may_hold(lambda leaf=leaf: jnp.isfinite(leaf).all()) for leaf in leaves):
        raise ValueError(f"`parameters` must be a finite first guess, not {parameters!r}.")
    with jax.ensure_compile_time_eval():
        return as_floats(parameters)


def _read_duration(duration: Any, steps: int, scheme: str) -> Any:
    """A number, or a tuple of two."""
    if duration is None and scheme == "discrete":
        return float(steps)
    is_pair = isinstance(duration, tuple | list) or np.ndim(duration) == 1
    if is_pair and len(duration) == 2 and scheme != "discrete":
        defaults = 0.0, np.inf
        lower, upper = (d if s is None else s for s, d in zip(duration, defaults, strict=True))
        if _may_hold(lambda: 0 <= lower <= upper and upper > 0 and lower < np.inf):
            return lower, upper
    elif not is_pair and _may_hold(lambda: 0 < duration < np.inf):
        return duration
    pair = "" if scheme == "discrete" else ", or a pair of limits with 0 <= lower <= upper"
    raise ValueError(f"`duration` must be a positive number{pair}, not {duration!r}.")


def _may_hold(condition: Any) -> bool:
    """Whether the condition holds, or cannot be told because it is traced."""
    try:
        with jax.ensure_compile_time_eval():
            return bool(condition())
    except jax.errors.TracerBoolConversionError:
        return True
    except (TypeError, ValueError):
        return False
