"""The iteration table, the history, the progress bar and the plots."""

import io
import re
import sys
import threading

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxip
from jaxip import plot
from jaxip.report import progress_bar
from tests.problems import (
    BOWL,
    HS71,
    HS71_START,
    INF,
    INFEASIBLE,
    PLANE,
    SADDLE,
    SUM,
    SYMMETRIC,
    close,
    hs71_sweep,
    plane,
    solve_plane,
)

ORIGIN = np.zeros(2)
watched = jax.jit(
    lambda data: jaxip.solve(PLANE, ORIGIN, data, max_iter=99, history=True, verbose=True)
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("data, mark", [(SADDLE, r"\dn "), (INFEASIBLE, r"^ *\d+r")])
def test_the_table_has_a_line_per_iterate(data, mark, capsys):
    solution = watched(data)
    jax.effects_barrier()
    text = capsys.readouterr().out
    lines = re.findall(r"^ *(\d+)[r ] *(\S+)", text, re.M)
    assert text.startswith("iter") and text.endswith(solution.message + "\n")
    assert [int(number) for number, _ in lines] == list(range(solution.stats.iterations + 1))
    close([float(value) for _, value in lines], solution.history.objective[: len(lines)])
    assert re.search(mark, text, re.M)


def test_the_history_runs_from_the_start_to_the_solution():
    solution, plain = watched(SADDLE), solve_plane(SADDLE)
    history, last = solution.history, int(solution.stats.iterations)
    assert plain.history is None and plain.stats == solution.stats
    close(history.x[np.array([0, last])], [ORIGIN, solution.x], 1e-14)
    close(history.step_size[1 : last + 1], abs(np.diff(history.x[: last + 1], axis=0)).max(1))
    assert history.stationarity[last] == solution.residuals.stationarity
    assert int(history.negative_curvature.sum()) == solution.stats.negative_curvature_steps > 0
    assert history.objective.shape == (100,) and np.isnan(history.objective[last + 1 :]).all()


def test_a_full_step_from_a_feasible_point_shows_as_one():
    solution = watched(plane(BOWL, [(1, SUM, 1)], x=(0, INF)))
    assert solution.history.step_fraction[solution.stats.iterations] == 1


def test_a_history_needs_a_constant_length():
    with pytest.raises(ValueError, match="`max_iter` a constant"):
        jax.jit(lambda n: solve_plane(SADDLE, history=True, max_iter=n))(5)


def test_a_batch_shows_a_bar_and_keeps_histories(capsys):
    options = {"progress": True, "verbose": True, "history": True, "max_iter": 20}
    for first in (True, False):
        batch = jaxip.solve_batch(HS71, HS71_START, hs71_sweep(600), in_axes=(None, 0), **options)
        out, bar = capsys.readouterr()
        assert bar.startswith("Compiling") == first
        bar = bar.removeprefix("Compiling the solver...\n")
        counts = [int(done) for done in re.findall(r"(\d+)/600", bar)]
        assert counts == sorted(counts) and counts[0] == 0 < counts[1] < counts[-1] == 600
        assert bar.count("\n") == 1 and out == "600 instances: 600 SUCCESS\n"
    close(batch.history.x[np.arange(600), batch.stats.iterations], batch.x, 1e-14)


def test_convergence_draws_the_residuals():
    solution = watched(INFEASIBLE)
    axes = plot.convergence(solution)
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    close(drawn["feasibility"], solution.history.feasibility[: solution.stats.iterations + 1])
    assert len(axes.patches) == solution.history.restoration.sum() > 0


def test_path_draws_the_iterates_and_shades_what_is_infeasible():
    solution = watched(SYMMETRIC)
    axes = plot.path(PLANE, solution, SYMMETRIC)
    close(axes.lines[0].get_xydata()[-1], solution.x)
    (shade,) = next(drawn for drawn in axes.collections if drawn.filled).get_paths()
    assert np.isclose(shade.vertices.sum(axis=1), 6).any()  # The edge x + y = 6.


@pytest.mark.parametrize("parameter", [None, [3, 4], [[0, 1], [2, 3]]])
def test_sweep_counts_the_failures(parameter):
    batch = jax.tree.map(lambda *a: np.stack(a), solve_plane(SADDLE), solve_plane(INFEASIBLE))
    assert "INFEASIBLE: 1" in plot.sweep(batch, parameter).get_legend_handles_labels()[1]


def test_a_plot_says_what_it_needs():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solve_plane(SADDLE))
    with pytest.raises(ValueError, match="batch"):
        plot.sweep(solve_plane(SADDLE))


def test_a_history_is_padded_with_zeros_while_jax_looks_for_nans():
    problem = jaxip.Problem(lambda x: (x - 2) ** 2, bounds=(None, 1.0))
    with jax.debug_nans(True):
        solution = jaxip.solve(problem, 0.0, history=True, max_iter=30)
    last = int(solution.stats.iterations)
    assert solution.success and solution.history.x[last] == solution.x
    assert last < 30 and not solution.history.objective[last + 1 :].any()


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_shows_on_a_terminal(monkeypatch, terminal):
    written = threading.Event()

    class Stream(io.StringIO):
        def isatty(self):
            return terminal

        def flush(self):
            written.set()

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setattr(progress_bar, "PATIENCE", 1e-3)
    with progress_bar.compiling("tracing"):
        written.wait(60 if terminal else 0.05)
    shown = stream.getvalue()
    assert (
        ("tracing" in shown and shown.endswith(progress_bar.CLEAR_LINE)) if terminal else not shown
    )
