"""A control problem as functions of a `Trajectory`, and as the terms that they are made of."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.frontends import checks, control_limits, integration_error, path_ends, schemes, soft
from jaxip.frontends.schemes import POINTS, RADAU_NODES, RADAU_SLOPES, RADAU_WEIGHTS
from jaxip.frontends.specification import Args, Specification, Stage, float_type, rows_of
from jaxip.frontends.trajectory import Trajectory
from jaxip.jaxutil.arrays import PyTree
from jaxip.problem import Deferred, Function, Term


class Transcription(Specification):
    """Each term's function maps the number of a use, its `Stage` and `args` to a cost and rows."""

    # The functions of the problem.

    def objective(self, plan: Trajectory, *args: PyTree) -> Array:
        self._check(plan, args)
        total = jnp.sum(_each(self._move, self._moves_from(plan), args)[0])
        total += self._end(0, rows_of(self._end_of(plan), 0), *args)[0]
        if self.initial_cost:
            total += self._start(0, rows_of(self._start_of(plan), 0), *args)[0]
        if self.path and self.soft is not None:
            total += jnp.sum(_each(self._path, self._nodes_from(plan), args)[0])
        return total

    def eq(self, plan: Trajectory, *args: PyTree) -> dict[str, PyTree]:
        self._check(plan, args)
        moves = _each(self._move, self._moves_from(plan), args)[1]
        if self.scheme == "radau":
            defects = jax.tree.map(_radau_defects, *_substeps(plan), moves)
            rows = {"dynamics": _regrouped(defects, self.steps, POINTS * self.substeps)}
        else:
            rows = {"dynamics": jax.tree.map(jnp.add, rows_of(plan.states, np.s_[1:]), moves)}
        if self.final:
            rows["final"] = self._end(0, rows_of(self._end_of(plan), 0), *args)[1][0]
        if self.varies("initial", args):
            rows["initial"] = self._start(0, rows_of(self._start_of(plan), 0), *args)[1]
        return rows

    def ineq(self, plan: Trajectory, *args: PyTree) -> dict[str, PyTree]:
        self._check(plan, args)
        rows = {}
        if self.path:
            rows["path"] = _each(self._path, self._nodes_from(plan), args)[1]
        if self.final_path:
            rows["final_path"] = self._end(0, rows_of(self._end_of(plan), 0), *args)[1][1]
        if self.rate_bounds is not None:
            rows["rate"] = _each(self._change, self._changes_from(plan), args)[1]
        return rows

    def bounds(self, *args: PyTree) -> Any:
        pair = functools.partial(control_limits.on_variables, self, args)
        return Deferred(pair) if self.initial is None or self.soft is not None else pair()

    def ineq_bounds(self, *args: PyTree) -> Any:
        return Deferred(functools.partial(control_limits.on_rows, self, args))

    def integration_error(self, plan: Trajectory, *args: PyTree) -> Array:
        if self.scheme == "rk4":
            return integration_error.of_steps(self, self._moves_from(plan), None, args)
        points, starts = _substeps(plan)
        stages = self._stages(plan, starts, np.arange(self.steps).repeat(self.substeps))
        return integration_error.of_steps(self, stages, points, args)

    def violations(self, plan: Trajectory, *args: PyTree) -> dict[str, PyTree]:
        """Zeros, for the soft rows."""
        checks.start(plan, self.steps, self.scheme, self.substeps)
        at = control_limits.one_stage(self, plan)

        def zeros(name: str, prices: PyTree) -> PyTree:
            rows = (self.steps + 1,) if name == "path" else ()
            return jax.tree.map(lambda price: jnp.zeros(rows + price.shape), prices)

        return {name: zeros(name, a) for name, a in control_limits.prices(self, at, args).items()}

    def terms(self) -> list[Term]:
        def per_move(eq: PyTree, _: PyTree) -> PyTree:
            return self._per_point(eq["dynamics"]) if self.scheme == "radau" else eq["dynamics"]

        def at_end(eq: PyTree, ineq: PyTree) -> PyTree:
            return rows_of((eq.get("final"), ineq and ineq.get("final_path")), None)

        def at_start(eq: PyTree, _: PyTree) -> PyTree:
            return rows_of(eq.get("initial"), None)

        terms = [Term(self._move, self._moves_from, per_move), self._linear_term()]
        if self.path:
            terms.append(Term(self._path, self._nodes_from, lambda _, ineq: ineq["path"]))
        if self.final or self.final_cost or self.final_path:
            terms.append(Term(self._end, self._end_of, at_end))
        if self.initial_cost or (self.parameters is not None and callable(self.initial)):
            terms.append(Term(self._start, self._start_of, at_start))
        if self.rate_bounds is not None:
            terms.append(Term(self._change, self._changes_from, lambda _, ineq: ineq["rate"]))
        return terms

    def _linear_term(self) -> Term:
        """The part of the defects that is linear in the states, for one entry at a time."""
        width = POINTS if self.scheme == "radau" else 1
        intervals = self.steps * (self.substeps if self.scheme == "radau" else 1)

        def entries(tree: PyTree) -> np.ndarray:
            leaves = jax.tree.leaves(tree)
            return np.concatenate([_by_entry(leaf, intervals, width) for leaf in leaves])

        def rows(eq: PyTree, _: PyTree) -> np.ndarray:
            return entries(eq["dynamics"])

        def around(plan: Trajectory) -> tuple[np.ndarray, np.ndarray]:
            points, starts = _substeps(plan)
            return entries(points), np.concatenate([a.ravel() for a in jax.tree.leaves(starts)])

        def slopes(_: Any, states: tuple[Array, Array], *__: PyTree) -> tuple[float, Array]:
            return 0.0, RADAU_SLOPES.astype(states[0].dtype) @ (states[0] - states[1])

        if self.scheme == "radau":
            return Term(slopes, around, rows)
        return Term(
            lambda _, state, *__: (0.0, state),
            lambda plan: entries(rows_of(plan.states, np.s_[1:])),
            rows,
        )

    # What each term reads, with a row per use.

    def _moves_from(self, plan: Trajectory) -> Stage:
        if self.scheme != "radau":
            return self._stages(plan, rows_of(plan.states, np.s_[:-1]), np.arange(self.steps))
        steps = np.arange(self.steps).repeat(POINTS * self.substeps)
        return self._stages(plan, self._per_point(_substeps(plan)[0]), steps)

    def _nodes_from(self, plan: Trajectory) -> Stage:
        nodes = self._stages(plan, plan.states, np.arange(self.steps + 1).clip(max=self.steps - 1))
        return nodes._replace(violations=plan.violations and plan.violations["path"])

    def _changes_from(self, plan: Trajectory) -> tuple[Stage, PyTree]:
        """With the controls one step before."""
        steps = np.arange(self.steps)
        stages = self._stages(plan, None, steps)._replace(duration=None)
        return stages, rows_of(plan.controls, (steps - 1).clip(min=0))

    def _start_of(self, plan: Trajectory) -> Stage:
        return Stage(rows_of(plan.states, np.s_[:1]), parameters=rows_of(plan.parameters, None))

    def _end_of(self, plan: Trajectory) -> Stage:
        constants = plan.parameters, plan.violations and plan.violations.get("final_path")
        return Stage(rows_of(plan.states, np.s_[-1:]), None, None, *rows_of(constants, None))

    def _stages(self, plan: Trajectory, states: PyTree, steps: np.ndarray) -> Stage:
        each_once = np.array_equal(steps, np.arange(self.steps))
        constants = plan.duration if self.is_free else None, plan.parameters
        return Stage(
            states,
            plan.controls if each_once else rows_of(plan.controls, steps),
            *rows_of(rows_of(constants, None), 0 * steps),
        )

    def _per_point(self, tree: PyTree) -> PyTree:
        return _regrouped(tree, self.steps * self.substeps * POINTS)

    # The terms' functions.

    def _move(self, number: Array, at: Stage, *args: PyTree) -> tuple[Any, PyTree]:
        """A step's cost and the negative of its end, or for Radau those of one of its points."""

        def rates(time: Any, state: PyTree) -> tuple[Any, PyTree]:
            rate = self.rate(time, at._replace(state=state), args)
            return self.running_cost(time, at._replace(state=state), args), rate

        if self.scheme == "discrete":
            cost, move = rates(number, at.state)
        elif self.scheme == "rk4":
            time, length = self.span(number, at)
            cost, move = schemes.rk4(rates, time, at.state, length, self.substeps)
        else:
            intervals = self.steps * self.substeps
            node, weight = (
                jnp.asarray(np.tile(table, intervals), float_type(at))[number]
                for table in (RADAU_NODES, RADAU_WEIGHTS)
            )
            time, length = self.span(jax.lax.div(number, np.int32(POINTS)), at, self.substeps)
            cost, rate = rates(schemes.radau_time(node, time, length), at.state)
            cost, move = weight * length * cost, jax.tree.map(lambda leaf: length * leaf, rate)
        return cost, jax.tree.map(jnp.negative, move)

    def _path(self, number: Array, at: Stage, *args: PyTree) -> tuple[Any, PyTree]:
        rows = self.path_rows(self.path_time(number, at), at, args)
        return self._relaxed("path", path_ends.imposed(self, number, at, rows, args), at, args)

    def _change(self, number: Array, at: tuple[Stage, PyTree], *args: PyTree) -> tuple[Any, PyTree]:
        stage, before = at
        if self.previous is not None:
            previous = self.previous_control(stage, args)
            before = jax.tree.map(functools.partial(jnp.where, number == 0), previous, before)
        return 0.0, jax.tree.map(jnp.subtract, stage.control, before)

    def _start(self, _: Any, at: Stage, *args: PyTree) -> tuple[Any, PyTree]:
        rows = None
        if self.varies("initial", args):
            first = self.first_state(at.parameters, args)
            rows = jax.tree.map(lambda a, b: a - b.astype(a.dtype), at.state, first)
        return self.end_cost("initial_cost", at, args), rows

    def _end(self, _: Any, at: Stage, *args: PyTree) -> tuple[Any, PyTree]:
        equal, below = (self.end_rows(name, at, args) for name in ("final", "final_path"))
        cost, below = self._relaxed("final_path", below, at, args)
        return cost + self.end_cost("final_cost", at, args), (equal, below)

    def _relaxed(self, name: str, rows: PyTree, at: Stage, args: Args) -> tuple[Any, PyTree]:
        if self.soft is None or rows is None:
            return 0.0, rows
        prices = soft.prices(self, name, rows, args)
        checks.alike(f"The soft rows of `{name}` have", prices, "`violations` has", at.violations)
        return soft.relaxed(rows, prices, at.violations)

    def _check(self, plan: Any, args: Args) -> None:
        checks.start(plan, self.steps, self.scheme, self.substeps)
        checks.extras(plan, self.parameters, self.soft, self.grid)
        if self.initial is not None:
            first, state = self.first_state(self.parameters, args), rows_of(plan.states, 0)
            checks.alike("`initial` has", first, "the guess's state has", state)


def _each(function: Function, inputs: PyTree, args: Args) -> PyTree:
    numbers = jnp.arange(len(jax.tree.leaves(inputs)[0]), dtype=jnp.int32)
    return jax.vmap(lambda number, at: function(number, at, *args))(numbers, inputs)


def _substeps(plan: Trajectory) -> tuple[PyTree, PyTree]:
    """Per substep, the states at Radau's points and at its start."""

    def points(within: Any, states: Any) -> Any:
        xp: Any = np if isinstance(within, np.ndarray) else jnp
        joined = xp.concatenate([within, states[1:, None]], axis=1)
        return joined.reshape(len(joined) * joined.shape[1] // POINTS, POINTS, *joined.shape[2:])

    def starts(within: Any, states: Any) -> Any:
        xp: Any = np if isinstance(within, np.ndarray) else jnp
        if within.shape[1] < POINTS:
            return states[:-1]
        joined = xp.concatenate([states[:-1, None], within[:, POINTS - 1 :: POINTS]], axis=1)
        return joined.reshape(len(joined) * joined.shape[1], *joined.shape[2:])

    parts = plan.collocation, plan.states
    return jax.tree.map(points, *parts), jax.tree.map(starts, *parts)


def _regrouped(tree: PyTree, *rows: int) -> PyTree:
    """With these axes in place of the first two."""
    return jax.tree.map(lambda leaf: leaf.reshape(*rows, *leaf.shape[2:]), tree)


def _by_entry(leaf: np.ndarray, steps: int, width: int) -> np.ndarray:
    return (
        leaf.reshape(steps, width, leaf.size // (steps * width)).swapaxes(1, 2).reshape(-1, width)
    )


def _radau_defects(points: Array, starts: Array, moves: Array) -> Array:
    slopes = jnp.einsum(
        "ij,kj...->ki...", RADAU_SLOPES.astype(points.dtype), points - starts[:, None]
    )
    return slopes + moves.reshape(points.shape)
