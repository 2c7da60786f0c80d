"""A control problem as functions of a `Trajectory`, and as the terms that they are made of."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.frontends import checks, schemes
from jaxip.frontends.schemes import RADAU_NODES, RADAU_SLOPES, RADAU_WEIGHTS
from jaxip.frontends.trajectory import Trajectory
from jaxip.jaxutil.arrays import PyTree, count
from jaxip.model import flat, limits, user_functions
from jaxip.model.inputs import as_point
from jaxip.model.sparsity.analysis import pattern
from jaxip.problem import Function, Limits, Term

POINTS = len(RADAU_NODES)
LEFT_OUT = -1.0  # The value of a row of the path that is not imposed.


@dataclasses.dataclass(frozen=True, eq=False)
class Transcription:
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

    @property
    def is_free(self) -> bool:
        return isinstance(self.duration, tuple)

    # The functions of the problem.

    def objective(self, plan: Trajectory, *args: PyTree) -> Array:
        self._check(plan, args)
        total = jnp.sum(_each(self._move, self._moves_from(plan), args)[0])
        return total + self._end(0, _rows(plan.states, -1), *args)[0]

    def eq(self, plan: Trajectory, *args: PyTree) -> dict[str, PyTree]:
        self._check(plan, args)
        moves = _each(self._move, self._moves_from(plan), args)[1]
        if self.scheme == "radau":
            rows = jax.tree.map(
                _radau_defects, _points(plan), _rows(plan.states, np.s_[:-1]), moves
            )
        else:
            rows = jax.tree.map(jnp.add, _rows(plan.states, np.s_[1:]), moves)
        final = self._end(0, _rows(plan.states, -1), *args)[1]
        return {"dynamics": rows} | ({"final": final} if self.final else {})

    def ineq(self, plan: Trajectory, *args: PyTree) -> dict[str, PyTree]:
        self._check(plan, args)
        return {"path": _each(self._path, self._nodes_from(plan), args)[1]}

    def bounds(self, *args: PyTree) -> tuple[Trajectory, Trajectory]:
        """The first state is a fixed variable, and so is a given duration."""
        first, float_type = self.first_state(args), jnp.result_type(float)
        on_states, on_controls = (
            user_functions.call(name, pair, *args) if callable(pair) else pair
            for name, pair in (
                ("state_bounds", self.state_bounds),
                ("control_bounds", self.control_bounds),
            )
        )
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self.steps, *a.shape), a.dtype), first
        )
        sides = limits.read(on_states, shapes, "state_bounds", "states", float_type)
        limits.check_pair(on_controls, "control_bounds")

        def side(number: int) -> Trajectory:
            later = flat.unflatten(sides[number], shapes)
            return Trajectory(
                jax.tree.map(
                    lambda a, b: jnp.concatenate([a[None].astype(b.dtype), b]), first, later
                ),
                on_controls[number],
                self.duration[number] if self.is_free else self.duration,
                _rows(later, np.s_[:, None]) if self.scheme == "radau" else None,
            )

        return side(0), side(1)

    def terms(self) -> list[Term]:
        def ends(plan: Trajectory) -> PyTree:
            return _rows(plan.states, np.s_[-1:])

        def per_move(eq: PyTree, _: PyTree) -> PyTree:
            return _merged(eq["dynamics"]) if self.scheme == "radau" else eq["dynamics"]

        terms = [Term(self._move, self._moves_from, per_move), self._linear_term()]
        if self.path:
            terms.append(Term(self._path, self._nodes_from, lambda _, ineq: ineq["path"]))
        if self.final or self.final_cost:
            terms.append(Term(self._end, ends, lambda eq, _: _rows(eq.get("final"), None)))
        return terms

    def _linear_term(self) -> Term:
        """The part of the defects that is linear in the states, for one entry at a time."""

        def entries(tree: PyTree) -> np.ndarray:
            width = POINTS if self.scheme == "radau" else 1
            leaves = jax.tree.leaves(tree)
            return np.concatenate([_by_entry(leaf, self.steps, width) for leaf in leaves])

        def rows(eq: PyTree, _: PyTree) -> np.ndarray:
            return entries(eq["dynamics"])

        def around(plan: Trajectory) -> tuple[np.ndarray, np.ndarray]:
            starts = jax.tree.leaves(_rows(plan.states, np.s_[:-1]))
            return entries(_points(plan)), np.concatenate([leaf.ravel() for leaf in starts])

        def slopes(_: Any, states: tuple[Array, Array], *__: PyTree) -> tuple[float, Array]:
            return 0.0, RADAU_SLOPES.astype(states[0].dtype) @ (states[0] - states[1])

        if self.scheme == "radau":
            return Term(slopes, around, rows)
        return Term(
            lambda _, state, *__: (0.0, state),
            lambda plan: entries(_rows(plan.states, np.s_[1:])),
            rows,
        )

    # What each term reads, with a row per use.

    def _moves_from(self, plan: Trajectory) -> Trajectory:
        if self.scheme != "radau":
            return self._timed(plan, _rows(plan.states, np.s_[:-1]), np.arange(self.steps))
        return self._timed(plan, _merged(_points(plan)), np.arange(self.steps).repeat(POINTS))

    def _nodes_from(self, plan: Trajectory) -> Trajectory:
        return self._timed(plan, plan.states, np.arange(self.steps + 1).clip(max=self.steps - 1))

    def _timed(self, plan: Trajectory, states: PyTree, steps: np.ndarray) -> Trajectory:
        each_once = np.array_equal(steps, np.arange(self.steps))
        durations = plan.duration[None][0 * steps] if self.is_free else None
        return Trajectory(
            states, plan.controls if each_once else _rows(plan.controls, steps), durations
        )

    # The terms' functions.

    def _move(self, number: Array, at: Trajectory, *args: PyTree) -> tuple[Any, PyTree]:
        """A step's cost and the negative of its end, or for Radau those of one of its points."""

        def rates(time: Any, state: PyTree) -> tuple[Any, PyTree]:
            inputs = time, state, at.controls, *args
            rate = as_point(user_functions.call("dynamics", self.dynamics, *inputs))
            checks.alike("`dynamics` returns", rate, "the state has", state)
            return checks.one_number("cost", self.cost, *inputs), rate

        length, dtype = self._length(at), jax.tree.leaves(at.states)[0].dtype
        if self.scheme == "discrete":
            cost, move = rates(number, at.states)
        elif self.scheme == "rk4":
            cost, move = schemes.rk4(rates, number.astype(dtype) * length, at.states, length)
        else:
            times = (np.arange(self.steps)[:, None] + RADAU_NODES).ravel()
            weights = np.tile(RADAU_WEIGHTS, self.steps)
            time, weight = (
                jnp.asarray(table, dtype)[number] * length for table in (times, weights)
            )
            cost, rate = rates(time, at.states)
            cost, move = weight * cost, jax.tree.map(lambda leaf: length * leaf, rate)
        return cost, jax.tree.map(jnp.negative, move)

    def _path(self, number: Array, at: Trajectory, *args: PyTree) -> tuple[float, PyTree]:
        """The first state is given, and no control follows the last. So each leaves rows out."""
        dtype = jax.tree.leaves(at.states)[0].dtype
        time = number if self.scheme == "discrete" else number.astype(dtype) * self._length(at)

        def rows(control: PyTree) -> PyTree:
            return checks.numbers("path", self.path, time, at.states, control, *args)

        def imposed(value: Array, controlled: np.ndarray) -> Array:
            return jnp.where(number == count(np.where(controlled, self.steps, 0)), LEFT_OUT, value)

        values = rows(at.controls)
        return 0.0, jax.tree.map(imposed, values, _depend(rows, at.controls, values))

    def _end(self, _: Any, state: PyTree, *args: PyTree) -> tuple[Any, PyTree]:
        cost = (
            checks.one_number("final_cost", self.final_cost, state, *args)
            if self.final_cost
            else 0.0
        )
        return cost, self.final and checks.numbers("final", self.final, state, *args)

    def _length(self, at: Trajectory) -> Any:
        return (at.duration if self.is_free else self.duration) / self.steps

    def first_state(self, args: tuple[PyTree, ...]) -> PyTree:
        given = self.initial
        state = user_functions.call("initial", given, *args) if callable(given) else given
        return as_floats(state)

    def _check(self, plan: Any, args: tuple[PyTree, ...]) -> None:
        checks.start(plan, self.steps, self.scheme, self.first_state(args))


def as_floats(tree: PyTree) -> PyTree:
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a, 1.0)), as_point(tree))


def _each(function: Function, inputs: Trajectory, args: tuple[PyTree, ...]) -> PyTree:
    numbers = jnp.arange(len(jax.tree.leaves(inputs.states)[0]), dtype=jnp.int32)
    return jax.vmap(lambda number, at: function(number, at, *args))(numbers, inputs)


def _rows(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _points(plan: Trajectory) -> PyTree:
    """Per step, the states at Radau's points."""

    def joined(within: Any, states: Any) -> Any:
        xp: Any = np if isinstance(within, np.ndarray) else jnp
        return xp.concatenate([within, states[1:, None]], axis=1)

    return jax.tree.map(joined, plan.collocation, plan.states)


def _merged(tree: PyTree) -> PyTree:
    """With one axis for the steps and their points."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * POINTS, *leaf.shape[2:]), tree)


def _by_entry(leaf: np.ndarray, steps: int, width: int) -> np.ndarray:
    return (
        leaf.reshape(steps, width, leaf.size // (steps * width)).swapaxes(1, 2).reshape(-1, width)
    )


def _radau_defects(points: Array, starts: Array, moves: Array) -> Array:
    slopes = jnp.einsum(
        "ij,kj...->ki...", RADAU_SLOPES.astype(points.dtype), points - starts[:, None]
    )
    return slopes + moves.reshape(points.shape)


def _depend(function: Callable[[PyTree], PyTree], argument: PyTree, values: PyTree) -> PyTree:
    """Which of the function's `values` can change with its argument."""
    leaves = jax.tree.leaves(argument)
    if not leaves:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), values)

    def product(vector: Array, point: Array) -> Array:
        return jax.jvp(flattened, (point,), (vector,))[1]

    def flattened(vector: Array) -> Array:
        return flat.flatten(function(flat.unflatten(vector, argument)), vector.dtype)

    point = flat.flatten(argument, leaves[0].dtype)
    found = pattern(product, point, point)
    everywhere = np.ones(flat.size(values), bool)
    return flat.unflatten(everywhere if found is None else np.diff(found.indptr) > 0, values)
