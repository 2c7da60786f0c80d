"""Pictures of a solve. They need matplotlib, which the `plot` extra installs.

Each function draws on `axes`, or on a new figure, and returns the axes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.api import compilation
from jaxip.api.options import read
from jaxip.frontends.trajectory import Trajectory
from jaxip.jaxutil.arrays import PyTree
from jaxip.problem import Problem
from jaxip.report import messages
from jaxip.solution import History, Solution
from jaxip.status import Status

__all__ = ["convergence", "path", "sweep", "trajectory"]

GRID = 200  # Points per side.
CONTOURS = 20
MARGIN = 0.3  # Around the path, as a share of its extent.
FAILURE_HEIGHT = 0.03  # Failures have no objective to show, so they line the bottom of the axes.
MOST_LABELS = 16
STATUS_COLOURS = "C0 C9 C1 C3 C4 C5 k C7 C8".split()


def convergence(solution: Solution, axes: Any = None) -> Any:
    """The residuals and the barrier parameter by iteration, of a solve with `history=True`."""
    history, axes = _history(solution), axes or _new_axes()
    for name in ("feasibility", "stationarity", "complementarity", "barrier"):
        values = getattr(history, name)
        if np.any(values > 0):
            style = "k:" if name == "barrier" else ".-"
            axes.semilogy(np.where(values > 0, values, np.nan), style, label=name)
    for name, colour in (("restoration", "C3"), ("negative_curvature", "C4")):
        for number, iteration in enumerate(np.flatnonzero(getattr(history, name))):
            label = None if number else name.replace("_", " ")
            axes.axvspan(
                iteration - 0.5, iteration + 0.5, color=colour, alpha=0.2, lw=0, label=label
            )
    axes.set(xlabel="iteration", ylabel="residual")
    axes.xaxis.get_major_locator().set_params(integer=True)
    if axes.lines:
        axes.legend()
    return axes


def path(
    problem: Problem, solution: Solution, *args: PyTree, window: Any = None, axes: Any = None
) -> Any:
    """The iterates of a problem in two variables, over its contours.

    Equalities are red lines, and points that break a bound or an inequality are grey. `window` is
    `((left, right), (bottom, top))`, and by default surrounds the path.
    """
    leaves = jax.tree.leaves(_history(solution).x)
    points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    if points.shape[1] != 2:
        raise ValueError(f"`path` draws 2 variables, not {points.shape[1]}. Use `convergence`.")
    if window is None:
        margin = MARGIN * max(np.ptp(points, axis=0).max(), 1.0)
        window = np.stack([points.min(axis=0) - margin, points.max(axis=0) + margin], axis=1)
    grid = np.meshgrid(*(np.linspace(low, high, GRID, dtype=points.dtype) for low, high in window))
    objective, equalities, excess = map(
        np.asarray,
        compilation.run(problem, _survey, solution.x, args, read()[0], np.stack(grid, -1)),
    )

    axes = axes or _new_axes()
    levels = np.unique(np.quantile(objective[np.isfinite(objective)], np.linspace(0, 1, CONTOURS)))
    axes.contour(*grid, objective, levels, colors="C0", linewidths=0.6, linestyles="solid")
    if np.any(excess > 0):
        axes.contourf(*grid, excess, [0, np.inf], colors="grey", alpha=0.35)
    for row in np.moveaxis(equalities, -1, 0):
        axes.contour(*grid, row, [0], colors="C3")
    axes.plot(*points.T, "k.-", label="iterates")
    axes.plot(*points[0], "o", color="C2", label="start")
    axes.plot(*points[-1], "*", color="C1", markersize=14, label="end")
    names = [messages.entry_name({"x": solution.multipliers.lower}, i) for i in range(2)]
    axes.set(xlabel=names[0], ylabel=names[1], xlim=window[0], ylim=window[1])
    axes.legend()
    return axes


def sweep(batch: Solution, parameter: Any = None, axes: Any = None) -> Any:
    """A batch's objective and statuses against `parameter`, which has one or two columns.

    With two, the objective is the colour. The default is the instance's index.
    """
    if np.ndim(batch.status) != 1:
        raise ValueError("`sweep` draws a batch, as from `solve_batch`. Use `convergence`.")
    statuses, objective = np.asarray(batch.status), np.asarray(batch.objective)
    places = np.arange(len(statuses)) if parameter is None else np.asarray(parameter)
    if places.shape not in [(len(statuses), *columns) for columns in ((), (1,), (2,))]:
        raise ValueError(
            f"`parameter` has shape {places.shape}. Give one or two numbers for each of the "
            f"{len(statuses)} instances."
        )
    places, solved = places.reshape(len(statuses), -1), np.asarray(batch.success)
    axes, planar = axes or _new_axes(), places.shape[1] == 2
    if planar:
        dots = axes.scatter(*places[solved].T, c=objective[solved], s=12, label="solved")
        axes.figure.colorbar(dots, ax=axes, label="objective")
    else:
        axes.set(xlabel="instance" if parameter is None else "parameter", ylabel="objective")
    for status in map(Status, np.unique(statuses[~solved] if planar else statuses)):
        chosen = statuses == status
        style = {"color": STATUS_COLOURS[status], "label": f"{status.name}: {chosen.sum()}"}
        if planar:
            axes.plot(*places[chosen].T, "x", markersize=4, **style)
        elif status <= Status.ACCEPTABLE:
            axes.plot(places[chosen], objective[chosen], ".", **style)
        else:
            height = np.full(chosen.sum(), FAILURE_HEIGHT)
            axes.plot(places[chosen], height, "x", transform=axes.get_xaxis_transform(), **style)
    axes.legend()
    return axes


def trajectory(plan: Solution | Trajectory, axes: Any = None) -> Any:
    """The states and the controls of an `OptimalControl` solution over time, on a pair of axes."""
    x = plan.x if isinstance(plan, Solution) else plan
    if not isinstance(x, Trajectory):
        raise TypeError("`trajectory` draws the solution of an `OptimalControl` problem, or its x.")
    if np.ndim(x.duration):
        raise ValueError("This is a batch. Pick one: `jax.tree.map(lambda a: a[0], batch)`.")
    axes = _new_axes(2, sharex=True) if axes is None else axes
    times = np.asarray(x.times)
    for panel, name, tree in zip(axes, ("state", "control"), x[:2], strict=True):
        one = jax.tree.map(lambda leaf: leaf[0], tree)
        lines = [line for a in jax.tree.leaves(tree) for line in np.reshape(a, (len(a), -1)).T]
        for position, line in enumerate(lines):
            label = messages.entry_name({name: one}, position)
            if name == "state":
                panel.plot(times, line, label=label)
            else:
                panel.stairs(line, times, baseline=None, label=label)
        panel.set_ylabel(name)
        if 0 < len(lines) <= MOST_LABELS:
            panel.legend(fontsize="small")
    axes[-1].set_xlabel("time")
    return axes


def _survey(
    problem: compilation.Traceable,
    layout: compilation.Layout,
    arrays: compilation.Arrays,
    grid: Any,
) -> Any:
    """Over a grid: the objective, the equalities, and how far any other limit is broken."""
    program, parameters, _ = compilation.trace(problem, layout, arrays)
    lower, upper = program.limits(parameters)

    def at(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        eq, ineq = jnp.split(program.rows(parameters, x), [program.equalities])
        limited = jnp.concatenate([x, ineq])
        equal = jnp.concatenate([eq, jnp.where(lower == upper, limited - lower, 1.0)])
        excess = jnp.where(lower < upper, jnp.maximum(lower - limited, limited - upper), -1.0)
        return program.objective(parameters, x), equal, jnp.max(excess, initial=-1.0)

    return jax.vmap(jax.vmap(at))(grid)


def _history(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("This solution has no history. Solve with `history=True`.")
    if np.ndim(solution.status):
        raise ValueError("This is a batch. Pick one: `jax.tree.map(lambda a: a[0], batch)`.")
    lines = int(solution.stats.iterations) + 1
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:lines], solution.history)


def _new_axes(rows: int = 1, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jaxip.plot` needs matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots(rows, layout="constrained", **options)[1]
