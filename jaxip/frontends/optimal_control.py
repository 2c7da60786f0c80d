"""Plan a motion."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.frontends import trajectory
from jaxip.frontends.trajectory import Trajectory
from jaxip.frontends.transcription import POINTS, Transcription, as_floats
from jaxip.jaxutil.arrays import PyTree
from jaxip.problem import Function, Limits, Problem, Term
from jaxip.solution import Solution

SCHEMES = ("rk4", "radau", "discrete")


@jax.tree_util.register_static
class OptimalControl(Problem):
    """Steer a system from `initial` at the least cost. Its `x` is a `Trajectory`.

    States and controls may be any pytrees. A control is constant over each step.

    Args:
        dynamics: `dynamics(t, state, control, *args)` is the state's rate.
        cost: Takes the same arguments, and is integrated over time by the same scheme.
        steps: How many equal steps to take.
        duration: A number, or a pair of limits, which makes it a variable.
        initial: The first state, or a function `fn(*args)` that returns it.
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
        initial: Any,
        final_cost: Function | None = None,
        final: Function | None = None,
        path: Function | None = None,
        state_bounds: Limits | None = None,
        control_bounds: Limits | None = None,
        scheme: str = "rk4",
    ) -> None:
        optional = {"final_cost": final_cost, "final": final, "path": path}
        for name, function in {"dynamics": dynamics, "cost": cost, **optional}.items():
            if not callable(function) and (function is not None or name not in optional):
                raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
        if scheme not in SCHEMES:
            raise ValueError(f"`scheme` must be one of {SCHEMES}, not {scheme!r}.")
        if not isinstance(steps, numbers.Integral) or steps < 1:
            raise ValueError(f"`steps` must be a positive whole number, and static, not {steps!r}.")
        parts = Transcription(
            dynamics,
            cost,
            int(steps),
            _read_duration(duration, int(steps), scheme),
            initial,
            final_cost,
            final,
            path,
            (None, None) if state_bounds is None else state_bounds,
            (None, None) if control_bounds is None else control_bounds,
            scheme,
        )
        super().__init__(parts.objective, parts.eq, parts.ineq if path else None, parts.bounds)
        object.__setattr__(self, "_transcription", parts)

    def guess(self, state: PyTree, control: PyTree) -> Trajectory:
        """A start that repeats one state and one control. A free duration starts mid-range."""
        parts, (state, control) = self._transcription, as_floats((state, control))
        dtype, duration = jnp.result_type(*jax.tree.leaves((state, control))), parts.duration
        if parts.is_free:
            lower, upper = duration
            duration = jnp.where(
                jnp.isfinite(upper), (lower + upper) / 2, jnp.maximum(2 * lower, 1)
            )

        def repeated(tree: PyTree, *rows: int) -> PyTree:
            return jax.tree.map(lambda a: jnp.full((*rows, *a.shape), a, dtype), tree)

        return Trajectory(
            repeated(state, parts.steps + 1),
            repeated(control, parts.steps),
            jnp.asarray(duration, dtype),
            repeated(state, parts.steps, POINTS - 1) if parts.scheme == "radau" else None,
        )

    def shift(self, solution: Solution) -> Solution:
        """A warm start for the same problem one step later, from one solution or from a batch."""
        if not (isinstance(solution, Solution) and isinstance(solution.x, Trajectory)):
            raise TypeError("`shift` takes the whole `Solution` of an `OptimalControl` problem.")
        return _shift(solution)

    def _terms(self) -> Sequence[Term]:
        return self._transcription.terms()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(OptimalControl, **vars(self._transcription)), ()


_shift = jax.jit(trajectory.shift)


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
