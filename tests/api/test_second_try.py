"""Other methods get a try where the default fails, however the solve is called."""

import dataclasses
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Status
from jaxip.api import failures, retry
from jaxip.engine.settings import Settings
from jaxip.report import messages
from tests.problems import close

NAMED = {"method": jaxip.GradientFlow()}
START = np.array([-1.2, 1.0])
CUT = 9
# The valley's steepness, its least point's abscissa, and the least sum of the variables.
EASY, HARD, IMPOSSIBLE = np.array([[0.0, 0.5, -9.0], [100.0, 1.5, -9.0], [0.0, 0.5, 9.0]])
VALLEY = jaxip.Problem(
    lambda x, p: (x[0] - p[1]) ** 2 + p[0] * (x[1] - x[0] ** 2) ** 2 + (p[0] == 0) * x[1] ** 2,
    ineq=lambda x, p: p[2] - x[0] - x[1],
    bounds=(-3.0, 3.0),
)


def solve(p, **options):
    return jaxip.solve(VALLEY, START, p, **options)


@pytest.fixture
def impatient(monkeypatch):
    """The default method then fails in the valley, whatever its tuning."""
    monkeypatch.setattr(retry, "first_steps", lambda most, xp: xp.minimum(most, CUT))


def test_the_messages_name_the_methods_that_are_tried():
    assert tuple(type(m).__name__ for m, _ in retry.OTHER_METHODS) == messages.OTHER_METHODS


def test_a_success_is_that_of_the_default_method_and_compiles_no_other(monkeypatch):
    monkeypatch.delattr(failures.Failures, "mended")
    solution = solve(HARD)
    assert solution.success and not solution.retried and "second" not in solution.message
    assert jax.tree.all(jax.tree.map(np.array_equal, solution, solve(HARD, **NAMED)))


def test_the_second_try_begins_at_the_start_and_the_counts_add_up(impatient):
    solution = solve(HARD)
    first, second = solve(HARD, max_iter=CUT, **NAMED), solve(HARD, method=jaxip.Curvilinear())
    assert solution.status == Status.SUCCESS and solution.retried and not second.retried
    assert np.array_equal(solution.x, second.x)
    assert solution.stats == tuple(map(np.add, first.stats, second.stats))
    for each in solution, pickle.loads(pickle.dumps(solution)):
        assert "from a second try with `Curvilinear`" in each.message
    assert not jaxip.solve(VALLEY, solution, HARD).retried


def test_the_first_answer_stays_if_no_try_does_better():
    solution, alone = solve(IMPOSSIBLE), solve(IMPOSSIBLE, **NAMED)
    assert solution.status == Status.INFEASIBLE and solution.retried and not alone.retried
    assert solution.message.startswith(alone.message) and "did no better" in solution.message
    assert np.array_equal(solution.x, alone.x)
    assert alone.stats.iterations < solution.stats.iterations <= 1000


@pytest.mark.parametrize(
    "factor, regular, second_order, wins",
    [
        (1e3, True, True, True),
        (1e3, False, True, False),
        (1.1, False, True, True),
        (1.1, False, False, False),
    ],
)
def test_a_plateau_or_a_saddle_does_not_beat_a_lower_feasible_point(
    factor, regular, second_order, wins
):
    first, later = (
        jax.tree.map(lambda leaf: np.asarray(leaf)[None], solve(HARD, max_iter=steps, **NAMED))
        for steps in (CUT, 100)
    )
    claims = {"regular": np.array([regular]), "second_order": np.array([second_order])}
    later = dataclasses.replace(later, objective=factor * first.objective, **claims)

    def attempt(rows, steps, how):
        return later if isinstance(how, jaxip.Curvilinear) else None

    assert retry.retried(first, attempt, Settings(1e-8, 1e3, None)).success == wins


@pytest.mark.parametrize("limit", [{"max_iter": 99}, {"max_time": 1.0}])
def test_a_small_limit_starts_no_second_try(limit):
    assert not solve(IMPOSSIBLE, **limit).retried


def test_a_start_that_is_not_finite_gets_no_second_try():
    solution = solve(np.full(3, np.nan))
    assert solution.status == Status.NON_FINITE and not solution.retried


def test_a_method_that_was_cut_off_goes_on_with_what_is_left(impatient, monkeypatch):
    monkeypatch.setattr(retry, "FEWEST_STEPS", 2)
    monkeypatch.setattr(retry, "OTHER_METHODS", ((jaxip.Curvilinear(), 1000),))
    solution = solve(HARD)
    assert solution.success and "did no better" in solution.message
    close(solution.x, [1.5, 2.25])
    unfinished = solve(HARD, max_iter=CUT + 4)
    assert unfinished.status == Status.MAX_ITERATIONS and unfinished.stats.iterations == CUT + 4


def test_history_and_printing_cover_both_tries(impatient, capsys):
    solution = solve(HARD, history=True, verbose=True)
    steps, objectives = int(solution.stats.iterations), solution.history.objective
    assert np.isfinite(objectives[: steps + 1]).all() and np.isnan(objectives[steps + 1 :]).all()
    assert objectives[steps] == solution.objective and objectives[CUT] > 1e-3
    printed = capsys.readouterr().out
    assert "A second try, with Curvilinear" in printed and "Stopped" not in printed
    assert printed.endswith(solution.message + "\n")


def test_only_the_failures_of_a_batch_are_solved_again(impatient):
    table = np.array([EASY, HARD] * 300)
    table[:, 1] += np.linspace(0, 0.1, 600)
    batch = jaxip.solve_batch(VALLEY, START, table.T, in_axes=(None, 1))
    assert batch.message == "600 instances: 600 SUCCESS; 300 had a second try"
    assert np.array_equal(batch.retried, table[:, 0] > 0)
    close(batch.x[:, 0], table[:, 1])


def test_derivatives_under_nested_vmap_and_scan_are_those_of_the_second_answer(impatient):
    def height(steepness, place):
        solution = solve(jnp.stack([steepness, place, -9.0]))
        return solution.x[1], solution.retried

    slopes = jax.vmap(jax.vmap(jax.grad(height, 1, has_aux=True), (None, 0)), (0, None))
    program = jax.jit(lambda rows: jax.lax.map(lambda a: slopes(jnp.array([0.0, 100.0]), a), rows))
    places = np.array([[1.3, 1.4, 1.5], [1.2, 1.1, 1.6]])
    found, retried = program(places)
    assert retried[:, 1].all() and not retried[:, 0].any()
    close(found[:, 1], 2 * places)
    close(found[:, 0], 0 * places)


def test_a_program_keeps_its_precision_in_a_thread_with_another(impatient):
    program = jax.jit(solve).lower(HARD).compile()
    given, found = jnp.asarray(HARD), []

    def run():
        with jax.enable_x64(False):
            found.append(program(given))

    (thread := threading.Thread(target=run)).start()
    thread.join()
    assert found[0].retried and np.array_equal(found[0].x, solve(HARD).x)


def test_an_exported_program_never_calls_the_host():
    exported = jax.export.export(jax.jit(lambda p: solve(p).x))(HARD)
    assert "cpu_callback" in jax.jit(solve).lower(HARD).as_text()
    assert "cpu_callback" not in exported.mlir_module()


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_each_device_retries_its_own_failures(impatient, kind):
    mesh, table = jax.make_mesh((2,), ("i",), (kind,)), np.array([EASY, HARD, HARD, EASY])

    def sweep(table):
        return jaxip.solve_batch(VALLEY, START, table, in_axes=(None, 0), mesh=mesh)

    with jax.set_mesh(mesh):
        batch = jax.jit(sweep)(table)
    assert batch.message == "4 instances: 4 SUCCESS; 2 had a second try"
    close(np.asarray(batch.x)[:, 0], table[:, 1])


def test_scipys_callback_sees_the_steps_of_both_tries(impatient):
    counts = []

    def note(intermediate_result):
        counts.append(intermediate_result.nit)

    result = jaxip.minimize(VALLEY.objective, START, args=(HARD,), callback=note)
    assert result.success and result.solution.retried
    assert counts == list(range(1, result.nit + 1))


def test_a_second_try_runs_while_later_calls_fill_the_queue(impatient):
    program = jax.jit(lambda p: solve(p).retried)
    delayed = jax.jit(lambda a: HARD + 0 * jnp.sum(jnp.tanh(a @ a)))
    matrix = jnp.ones((300, 300))
    assert all(jax.device_get([program(delayed(matrix)) for _ in range(100)]))
