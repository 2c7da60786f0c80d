"""A `Problem` traced once, as functions of one flat vector and a list of parameters."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil import closures, pinning, reversal, zeros
from jaxip.jaxutil.arrays import PyTree, count, join
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import are_usual, uses
from jaxip.jaxutil.repeats import without_repeats
from jaxip.model import flat, isolation, limits, size, user_functions
from jaxip.model.derivatives import Mode
from jaxip.model.inputs import Skeleton, as_point
from jaxip.model.sparsity import blocks
from jaxip.problem import Deferred, Problem, SumOfSquares, Term
from jaxip.solution import Pairs

Parameters = Sequence[Array]
HAS_CHECKS = "has checks"  # Noted in a problem's cache, once a trace has shown any.
PAIR_LIMITS = Pairs(0, 0, None), Pairs(None, None, 0)
MOST_INLINED = 40  # Equations. For so few, a call costs more than it spares.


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
        return varying(self._evaluate(constants, *inputs, *leaves)[0])

    @functools.cached_property
    def _evaluate(self) -> Callable[..., list[Array]]:
        """JAX keeps the derivatives of a jitted function, which a solver takes several times."""
        jaxpr = self.jaxpr.jaxpr

        def model(constants: list[Array], *inputs: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, constants, *inputs)

        # Inlining loses the source lines, which a warning about an unusual operation needs.
        return jax.jit(model, inline=len(jaxpr.eqns) <= MOST_INLINED and are_usual(jaxpr.eqns))


class Placed(NamedTuple):
    """A `Term` in flat form. Its tables have a row per use."""

    function: Traced
    """From the number of the use and what it reads, to its cost followed by its rows."""
    columns: np.ndarray
    rows: np.ndarray
    slopes: np.ndarray
    """Which entries of one use's Jacobian can be nonzero, without the row of its cost."""
    curvatures: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A problem in flat form. It holds no traced value: those are all among its parameters.

    Attributes:
        objective: `objective(parameters, x)` is a scalar.
        rows: `rows(parameters, x)` holds the equalities, then the inequalities.
        limits: `limits(parameters)` has the rows lower and upper, over `x` then the inequalities.
        shapes: The pytrees of shapes of `"x"`, `"eq"`, `"ineq"` and `"complementary"`. The last
            gives the last inequalities.
        dtype: The precision of the solve.
        residuals: If the objective is half a sum of squares, the vector that is squared.
        terms: If there are any, they add up to the objective and the rows.
        integration_error: A control problem's estimate for each step, at an answer.
    """

    objective: Traced
    rows: Traced
    limits: Traced
    shapes: dict[str, PyTree]
    dtype: Any
    residuals: Traced | None = None
    terms: tuple[Placed, ...] = ()
    integration_error: Traced | None = None

    @property
    def functions(self) -> dict[str, Traced]:
        named = {"objective": self.objective, "rows": self.rows, "limits": self.limits}
        named |= {"residuals": self.residuals} if self.residuals else {}
        named |= {"integration_error": self.integration_error} if self.integration_error else {}
        return named | {f"term {i}": term.function for i, term in enumerate(self.terms)}

    def with_functions(self, named: dict[str, Traced]) -> "Program":
        terms = tuple(t._replace(function=named[f"term {i}"]) for i, t in enumerate(self.terms))
        main = named["objective"], named["rows"], named["limits"]
        residuals, error = named.get("residuals"), named.get("integration_error")
        return Program(*main, self.shapes, self.dtype, residuals, terms, error)

    @property
    def mode(self) -> Mode:
        """In which to differentiate the Lagrangian's gradient."""
        modes = self.objective.mode, self.rows.mode
        return next((mode for mode in (Mode.FORWARD, Mode.REVERSE) if mode in modes), Mode.BOTH)

    @property
    def is_fit(self) -> bool:
        return self.residuals is not None

    def uses(self, *primitives: str) -> bool:
        return self.objective.uses(*primitives) or self.rows.uses(*primitives)

    def reversible_jvp(self, function: Callable[..., Any], *primals: Any) -> Callable[..., Any]:
        """A `jax.jvp` that JAX can also reverse and batch, for a `function` made of this one's."""
        if self.mode is Mode.REVERSE:
            return reversal.jvp_by_reversal
        # A loop may also depend on the parameters alone.
        if self.uses(*reversal.ONE_WAY) and not reversal.reverses(function, *primals):
            return reversal.jvp_by_columns
        return jax.jvp

    def row_limits(self, parameters: Parameters) -> Array:
        """Lower and upper, over the equalities too."""
        return jnp.pad(self.limits(parameters)[:, self.variables :], ((0, 0), (self.equalities, 0)))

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
        return flat.size(self.shapes["ineq"]) + self.paired

    @property
    def paired(self) -> int:
        """How many of the inequalities stand for complementary pairs."""
        return flat.size(self.shapes["complementary"])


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
    is_fit, estimate = isinstance(problem.objective, SumOfSquares), problem._integration_error()

    def evaluate(name: str, x: Array, leaves: Sequence[Array], owner: Any = problem) -> Array:
        function = getattr(owner, name)
        point = x_skeleton.fill(flat.unflatten(x, x_shapes))
        value = function and user_functions.call(name, function, point, *args_skeleton.fill(leaves))
        if function and name == "complementary":
            value = _as_pairs(value)
        shapes[name] = user_functions.real_shapes(name, value) if function else None
        return flat.flatten(value, x.dtype)

    def residuals(x: Array, *leaves: Array) -> Array:
        value = evaluate("residuals", x, leaves, problem.objective)
        if not value.size:
            raise ValueError("`residuals` returned no values. Return one for each data point.")
        return value

    def objective(x: Array, *leaves: Array) -> Array:
        if is_fit:
            return jnp.sum(residuals(x, *leaves) ** 2) / 2
        value = evaluate("objective", x, leaves)
        if value.size != 1:
            raise ValueError(
                f"`objective` must return a scalar, but returned {value.size} values. "
                "Reduce them to one, for instance with `jnp.sum`."
            )
        return value.reshape(())

    def rows(x: Array, *leaves: Array) -> Array:
        return join([evaluate(name, x, leaves) for name in ("eq", "ineq", "complementary")])

    def read_limits(name: str, subject: str, default: Any, leaves: Sequence[Array]) -> Array:
        pair = default if getattr(problem, name) is None else getattr(problem, name)
        if callable(pair):
            pair = user_functions.call(name, pair, *args_skeleton.fill(leaves))
        pair = pair.pair(shapes["x"]) if isinstance(pair, Deferred) else pair
        return limits.read(pair, shapes[subject], name, subject, x.dtype)

    def all_limits(*leaves: Array) -> Array:
        on_x = read_limits("bounds", "x", (None, None), leaves)
        on_rows = read_limits("ineq_bounds", "ineq", (None, 0), leaves)
        on_pairs = limits.read(PAIR_LIMITS, shapes["complementary"], "", "", x.dtype)
        return join([on_x, on_rows, on_pairs], 1)

    def integration_error(x: Array, *leaves: Array) -> Array:
        assert estimate is not None
        return estimate(x_skeleton.fill(flat.unflatten(x, x_shapes)), *args_skeleton.fill(leaves))

    def convert(function: Callable[..., Array], *inputs: Array, has_pattern: bool = True) -> Traced:
        closed = closures.trace(function, *inputs, *arguments)
        size.check(closed)
        if isolation.has_checks(closed):
            problem._compiled[HAS_CHECKS] = True
        closed = isolation.isolated(closed)
        closed = pinning.pin(closed) if has_pattern else closed
        closed = zeros.mark(without_repeats(closed), len(inputs))
        constants, positions = list(closed.consts), {}
        for position, constant in enumerate(constants):
            if isinstance(constant, jax.core.Tracer):
                positions[position] = len(arguments) + len(captured)
                captured.append(constant)
                constants[position] = None
        return Traced(ClosedJaxpr(closed.jaxpr, constants), len(arguments), positions)

    def place(term: Term) -> Placed:
        read = term.reads(flat.positions(shapes["x"]))
        added = term.adds_to(*flat.positions((shapes["eq"], shapes["ineq"])))
        one_use = jax.tree.map(lambda leaf: leaf[0], read)

        def function(number: Array, local: Array, *leaves: Array) -> Array:
            inputs = flat.unflatten(local, one_use), *args_skeleton.fill(leaves)
            return flat.flatten(term.function(number, *inputs), x.dtype)

        columns = flat.side_by_side(read, len(jax.tree.leaves(read)[0]))
        example = varying(count(0)), x[columns[0]]
        traced = convert(function, *example)
        masks = blocks.patterns(traced, [*arguments, *captured], *example)
        return Placed(traced, columns, flat.side_by_side(added, len(columns)), *masks)

    functions = convert(objective, x), convert(rows, x)
    of_limits = convert(all_limits, has_pattern=False)
    of_residuals = convert(residuals, x) if is_fit else None
    of_error = convert(integration_error, x, has_pattern=False) if estimate else None
    of_objective, of_rows = (_with_mode(f, [*arguments, *captured], x) for f in functions)
    # Terms are differentiated in both modes.
    terms = problem._terms() if of_objective.mode is of_rows.mode is Mode.BOTH else ()
    placed = tuple(map(place, terms))
    return Program(
        of_objective, of_rows, of_limits, shapes, x.dtype, of_residuals, placed, of_error
    ), captured


def _as_pairs(value: Any) -> Pairs:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError("`complementary` must return a pair (a, b), as in `return gap, force`.")
    a, b = as_point(tuple(value))
    shapes = [user_functions.real_shapes("complementary", side) for side in (a, b)]
    left, right = (jax.tree.map(lambda leaf: leaf.shape, side) for side in shapes)
    if left != right:
        raise ValueError(
            f"`complementary` must return two values of like shape, not {left} and {right}."
        )
    return Pairs(a, b, jax.tree.map(jnp.multiply, a, b))


def _with_mode(function: Traced, parameters: Parameters, x: Array) -> Traced:
    if function.uses("custom_vjp_call"):
        return dataclasses.replace(function, mode=Mode.REVERSE)
    if function.uses(*reversal.ONE_WAY) and not reversal.reverses(
        lambda x: function(parameters, x), x
    ):
        return dataclasses.replace(function, mode=Mode.FORWARD)
    return function
