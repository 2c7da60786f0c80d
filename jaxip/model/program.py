"""A `Problem` traced once, as functions of one flat vector and a list of parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxip.model import flat, limits, user_functions
from jaxip.model.derivatives import Mode
from jaxip.model.inputs import Skeleton
from jaxip.problem import Problem
from jaxip.tracing import closures, pinning, reversal
from jaxip.tracing.arrays import PyTree, join
from jaxip.tracing.primitives import uses

Parameters = Sequence[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A traced function. Its parameters are the arguments' leaves and the tracers it captured."""

    jaxpr: ClosedJaxpr
    arguments: int
    captured: dict[int, int]  # From a constant's position to its parameter's.
    mode: Mode = Mode.BOTH
    """In which JAX can differentiate it in `x`."""
    passed: dict[int, int] = dataclasses.field(default_factory=dict)
    """From a constant's position to where it begins in the last parameter."""

    def uses(self, *primitives: str) -> bool:
        return uses(self.jaxpr.eqns, *primitives)

    def __call__(self, parameters: Parameters, *inputs: Array) -> Array:
        constants = list(self.jaxpr.consts)
        for position, number in self.captured.items():
            constants[position] = parameters[number]
        for position, first in self.passed.items():
            kind = self.jaxpr.jaxpr.constvars[position].aval
            constants[position] = parameters[-1][first : first + kind.size].reshape(kind.shape)
        leaves = parameters[: self.arguments]
        return jax.core.eval_jaxpr(self.jaxpr.jaxpr, constants, *inputs, *leaves)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A problem in flat form. It holds no traced value: those are all among its parameters.

    Attributes:
        objective: `objective(parameters, x)` is a scalar.
        rows: `rows(parameters, x)` holds the equalities, then the inequalities.
        limits: `limits(parameters)` has the rows lower and upper, over `x` then the inequalities.
        shapes: The pytrees of shapes of `"x"`, `"eq"` and `"ineq"`.
        dtype: The precision of the solve.
    """

    objective: Traced
    rows: Traced
    limits: Traced
    shapes: dict[str, PyTree]
    dtype: Any

    @property
    def mode(self) -> Mode:
        """In which to differentiate the Lagrangian's gradient."""
        modes = self.objective.mode, self.rows.mode
        return next((mode for mode in (Mode.FORWARD, Mode.REVERSE) if mode in modes), Mode.BOTH)

    def uses(self, *primitives: str) -> bool:
        return self.objective.uses(*primitives) or self.rows.uses(*primitives)

    @property
    def kkt_size(self) -> int:
        return self.variables + self.equalities + self.inequalities

    @property
    def variables(self) -> int:
        return flat.size(self.shapes["x"])

    @property
    def equalities(self) -> int:
        return flat.size(self.shapes["eq"])

    @property
    def inequalities(self) -> int:
        return flat.size(self.shapes["ineq"])


def trace(
    problem: Problem,
    x: Array,
    x_shapes: Sequence[Any],
    x_skeleton: Skeleton,
    arguments: Sequence[Array],
    args_skeleton: Skeleton,
) -> tuple[Program, list[Array]]:
    """Trace `problem` at the types of `x` and `arguments`. Also return the tracers it captured.

    The program's parameters are `arguments` followed by those tracers.
    """
    shapes = {"x": x_skeleton.fill(x_shapes, keep_constants=False)}
    captured: list[Array] = []

    def evaluate(name: str, x: Array, leaves: Sequence[Array]) -> Array:
        function = getattr(problem, name)
        point = x_skeleton.fill(flat.unflatten(x, x_shapes))
        value = function and user_functions.call(name, function, point, *args_skeleton.fill(leaves))
        shapes[name] = user_functions.real_shapes(name, value) if function else None
        return flat.flatten(value, x.dtype)

    def objective(x: Array, *leaves: Array) -> Array:
        value = evaluate("objective", x, leaves)
        if value.size != 1:
            raise ValueError(
                f"`objective` must return a scalar, but returned {value.size} values. "
                "Reduce them to one, for instance with `jnp.sum`."
            )
        return value.reshape(())

    def rows(x: Array, *leaves: Array) -> Array:
        return join([evaluate(name, x, leaves) for name in ("eq", "ineq")])

    def read_limits(name: str, subject: str, default: Any, leaves: Sequence[Array]) -> Array:
        pair = default if getattr(problem, name) is None else getattr(problem, name)
        if callable(pair):
            pair = user_functions.call(name, pair, *args_skeleton.fill(leaves))
        return limits.read(pair, shapes[subject], name, subject, x.dtype)

    def all_limits(*leaves: Array) -> Array:
        on_x = read_limits("bounds", "x", (None, None), leaves)
        return join([on_x, read_limits("ineq_bounds", "ineq", (None, 0), leaves)], 1)

    def convert(function: Callable[..., Array], *inputs: Array) -> Traced:
        closed = closures.trace(function, *inputs, *arguments)
        closed = pinning.pin(closed) if inputs else closed  # Limits have no sparsity pattern.
        constants, positions = list(closed.consts), {}
        for position, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                positions[position] = len(arguments) + len(captured)
                captured.append(constant)
                constants[position] = None
        return Traced(ClosedJaxpr(closed.jaxpr, constants), len(arguments), positions)

    functions = convert(objective, x), convert(rows, x)
    of_limits = convert(all_limits)
    of_objective, of_rows = (_with_mode(f, [*arguments, *captured], x) for f in functions)
    return Program(of_objective, of_rows, of_limits, shapes, x.dtype), captured


def _with_mode(function: Traced, parameters: Parameters, x: Array) -> Traced:
    if function.uses("custom_vjp_call"):
        return dataclasses.replace(function, mode=Mode.REVERSE)
    if function.uses(*reversal.ONE_WAY) and not reversal.reverses(
        lambda x: function(parameters, x), x
    ):
        return dataclasses.replace(function, mode=Mode.FORWARD)
    return function
