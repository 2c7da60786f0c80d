"""A control problem as the user gave it, and how its functions are called."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.frontends import checks, dependence, schemes
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import user_functions
from jaxip.model.inputs import as_point
from jaxip.problem import Function, Limits

Args = tuple[PyTree, ...]
EXACT_STEP = 2.0**-10  # Times that are multiples of this have no rounding error.


class Stage(NamedTuple):
    """The variables that one use of a term reads."""

    state: PyTree = None
    control: PyTree = None
    duration: Any = None
    """`None` unless it is free."""
    parameters: PyTree = None
    violations: PyTree = None


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `OptimalControl`."""

    dynamics: Function
    cost: Function
    steps: int
    duration: Any
    initial: Any
    final_cost: Function | None
    final: Function | None
    path: Function | None
    state_bounds: Limits
    control_bounds: Limits
    scheme: str
    grid: Any
    substeps: int
    final_path: Function | None
    soft: Any
    rate_bounds: Limits | None
    previous: Any
    initial_cost: Function | None
    parameters: PyTree
    parameter_bounds: Limits | None

    @property
    def is_free(self) -> bool:
        return isinstance(self.duration, tuple)

    @property
    def first_duration(self) -> Any:
        """A free one starts mid-range."""
        if not self.is_free:
            return self.duration
        lower, upper = self.duration
        return jnp.where(jnp.isfinite(upper), (lower + upper) / 2, jnp.maximum(2 * lower, 1))

    # Time.

    def span(self, number: Array, at: Stage, parts: int = 1) -> tuple[Array, Any]:
        """The start and the length of an interval, if each step has so many `parts`."""
        dtype, duration = float_type(at), at.duration if self.is_free else self.duration
        if self.grid is None:
            length = duration / (self.steps * parts)
            return number.astype(dtype) * length, length
        xp: Any = np if isinstance(self.grid, np.ndarray) else jnp
        shares = xp.repeat(xp.diff(self.grid) / parts, parts)
        starts = (
            xp.repeat(self.grid[:-1], parts) + xp.tile(xp.arange(0.0, parts), self.steps) * shares
        )
        # The last state begins no step, but has a time.
        tables = xp.append(starts, 1.0), xp.append(shares, shares[-1])
        start, length = (jnp.asarray(table, dtype)[number] * duration for table in tables)
        return start, length

    def path_time(self, number: Array, at: Stage) -> Array:
        """Just after a step's start, where rounding could else put it in the step before."""
        if self.scheme == "discrete":
            return number
        start, length = self.span(number, at)
        after = start + schemes.inset(start, length)
        if self.is_free:
            return after
        start_is_exact, length_is_exact = (
            jnp.round(each / EXACT_STEP) * EXACT_STEP == each for each in (start, length)
        )
        return jnp.where(start_is_exact & length_is_exact, start, after)

    # The functions of a stage.

    def trailing(self, at: Stage, args: Args) -> Args:
        """What each function's inputs end with."""
        return args if self.parameters is None else (at.parameters, *args)

    def rate(self, time: Any, at: Stage, args: Args) -> PyTree:
        inputs = time, at.state, at.control, *self.trailing(at, args)
        rate = as_point(user_functions.call("dynamics", self.dynamics, *inputs))
        checks.alike("`dynamics` returns", rate, "the state has", at.state)
        return rate

    def running_cost(self, time: Any, at: Stage, args: Args) -> Array:
        inputs = time, at.state, at.control, *self.trailing(at, args)
        return checks.one_number("cost", self.cost, *inputs)

    def path_rows(self, time: Any, at: Stage, args: Args) -> PyTree:
        inputs = time, at.state, at.control, *self.trailing(at, args)
        return checks.numbers("path", self.path, *inputs)

    def end_cost(self, name: str, at: Stage, args: Args) -> Any:
        """`initial_cost` or `final_cost`."""
        function, inputs = getattr(self, name), (at.state, *self.trailing(at, args))
        return 0.0 if function is None else checks.one_number(name, function, *inputs)

    def end_rows(self, name: str, at: Stage, args: Args) -> PyTree:
        """`final` or `final_path`."""
        function, inputs = getattr(self, name), (at.state, *self.trailing(at, args))
        return None if function is None else checks.numbers(name, function, *inputs)

    # The arguments that are a value, or a function of `args`.

    def value(self, name: str, parameters: PyTree, args: Args) -> Any:
        given = getattr(self, name)
        if not callable(given):
            return given
        inputs = (parameters, *args) if self._takes_parameters(given, args) else args
        return user_functions.call(name, given, *inputs)

    def varies(self, name: str, args: Args) -> bool:
        """Whether that value depends on the parameters."""
        given = getattr(self, name)
        if not (callable(given) and self._takes_parameters(given, args)):
            return False
        return dependence.reads_input(lambda p: self.value(name, p, args), self.parameters)

    def constant(self, name: str, args: Args) -> Any:
        """A value that must be known before the solve."""
        if self.varies(name, args):
            raise ValueError(
                f"`{name}` cannot depend on `parameters`, which it gets before `args`. Write a "
                "limit that does as a row of `path` or `final_path`."
            )
        return self.value(name, self.parameters, args)

    def _takes_parameters(self, function: Function, args: Args) -> bool:
        """A function of `args` alone may leave them out of its signature."""
        return self.parameters is not None and (
            user_functions.accepts(function, (None, *args))
            or not user_functions.accepts(function, args)
        )

    def first_state(self, parameters: PyTree, args: Args) -> PyTree:
        state = self.value("initial", parameters, args)
        if state is None:
            raise TypeError("`initial` returned None. For a free first state, pass `initial=None`.")
        return as_floats(state)

    def has_fixed_start(self, args: Args) -> bool:
        return self.initial is not None and not self.varies("initial", args)

    def previous_control(self, at: Stage, args: Args) -> PyTree:
        previous = as_floats(self.value("previous", at.parameters, args))
        if isinstance(previous, jax.Array) and not previous.ndim:
            previous = jax.tree.map(lambda leaf: jnp.full_like(leaf, previous), at.control)
        checks.alike("`previous` has", previous, "the control has", at.control)
        return jax.tree.map(lambda a, like: a.astype(like.dtype), previous, at.control)


def float_type(at: Stage) -> Any:
    return jax.tree.leaves(at.state)[0].dtype


def as_floats(tree: PyTree) -> PyTree:
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a, 1.0)), as_point(tree))


def rows_of(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
