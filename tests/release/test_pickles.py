"""What the release pickled opens whole, and is still of use."""

import functools
import json
import pickle

import jax
import numpy as np
import pytest

import jaxip
from tests.problems import HS71_X, close
from tests.release import model
from tests.release.record import COMMITS, RECORDED, SECOND, P, built, contents, options

SOLUTIONS = {c: json.loads((RECORDED / c / "solutions.json").read_text("utf-8")) for c in COMMITS}
of_each_release = pytest.mark.parametrize("commit", COMMITS)


@functools.cache
def load(commit, name):
    return pickle.loads((RECORDED / commit / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("commit, name", [(c, name) for c in COMMITS for name in SOLUTIONS[c]])
def test_a_solution_is_whole(commit, name):
    solution, recorded = load(commit, name), SOLUTIONS[commit][name]
    assert type(solution) is jaxip.Solution
    for each in solution, jax.tree.map(np.asarray, solution), pickle.loads(pickle.dumps(solution)):
        found = contents(each) | contents(each._noted, "._notes")
        assert {path: found[path] for path in recorded["contents"]} == recorded["contents"]
    assert repr(solution) == recorded["repr"]
    assert np.all(solution.success) == (name != "unfinished")
    # The advice may improve, but not what the message says happened.
    assert solution.message.split(". ")[:2] == recorded["message"].split(". ")[:2]


@of_each_release
@pytest.mark.parametrize("option", options(), ids=lambda option: type(option).__name__)
def test_an_option_is_whole(commit, option):
    loaded = load(commit, type(option).__name__)
    assert (loaded, hash(loaded), repr(loaded)) == (option, hash(option), repr(option))


@of_each_release
def test_statuses_keep_their_names(commit):
    released = json.loads((RECORDED / commit / "interface.json").read_text("utf-8"))["jaxip.Status"]
    assert [status.name for status in load(commit, "status")] == list(released["values"])


@of_each_release
def test_a_problem_is_whole(commit):
    problem = load(commit, "problem")
    assert type(problem) is jaxip.Problem
    functions = problem.objective, problem.eq, problem.ineq
    assert functions == (model.objective, model.sphere, model.volume)
    assert (problem.bounds, problem.ineq_bounds) == ((1, 5), (None, 0))


@of_each_release
def test_a_solution_gives_a_warm_start(commit):
    problem, earlier = load(commit, "problem"), load(commit, "solution")
    first_of_batch = jax.tree.map(lambda leaf: leaf[0], load(commit, "batch"))
    for start in earlier, load(commit, "history"), first_of_batch, load(commit, "unfinished"):
        again = jaxip.solve(problem, start, P)
        assert again.status == jaxip.Status.SUCCESS
        close(again.x, HS71_X)
    # A start that ignored the multipliers would need about as many iterations as one from afar.
    assert jaxip.solve(problem, earlier, P).stats.iterations <= 2 < earlier.stats.iterations


@of_each_release
def test_each_public_function_and_class_is_found_where_it_was(commit):
    exported = load(commit, "exported")
    assert "solve" in exported and exported == {name: getattr(jaxip, name) for name in exported}


@pytest.mark.parametrize("name", ["fit", "control"])
def test_a_builders_problem_goes_on_from_its_solution(name):
    problem, earlier = load(SECOND, f"{name}_problem"), load(SECOND, name)
    same, _, data = built()[name]
    assert type(problem) is type(same)
    again = jaxip.solve(problem, earlier, data)
    assert again.success and again.stats.iterations <= 2
    jax.tree.map(close, again.x, earlier.x)


def test_a_trajectory_unpacks_into_four():
    states, controls, duration, collocation = plan = load(SECOND, "control").x
    assert type(plan) is jaxip.Trajectory
    assert (states.shape, controls.shape, duration, collocation) == ((4, 2), (3,), 1.5, None)
