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
from tests.release.record import RECORDED, P, contents, options

SOLUTIONS = json.loads((RECORDED / "solutions.json").read_text("utf-8"))


@functools.cache
def load(name):
    return pickle.loads((RECORDED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_is_whole(name):
    solution, recorded = load(name), SOLUTIONS[name]
    assert type(solution) is jaxip.Solution
    for each in solution, jax.tree.map(np.asarray, solution), pickle.loads(pickle.dumps(solution)):
        found = contents(each) | contents(each._noted, "._notes")
        assert {path: found[path] for path in recorded["contents"]} == recorded["contents"]
    assert repr(solution) == recorded["repr"]
    assert np.all(solution.success) == (name != "unfinished")
    # The advice may improve, but not what the message says happened.
    assert solution.message.split(". ")[:2] == recorded["message"].split(". ")[:2]


@pytest.mark.parametrize("option", options(), ids=lambda option: type(option).__name__)
def test_an_option_is_whole(option):
    loaded = load(type(option).__name__)
    assert (loaded, hash(loaded), repr(loaded)) == (option, hash(option), repr(option))


def test_statuses_keep_their_names():
    released = json.loads((RECORDED / "interface.json").read_text("utf-8"))["jaxip.Status"]
    assert [status.name for status in load("status")] == list(released["values"])


def test_a_problem_is_whole():
    problem = load("problem")
    assert type(problem) is jaxip.Problem
    functions = problem.objective, problem.eq, problem.ineq
    assert functions == (model.objective, model.sphere, model.volume)
    assert (problem.bounds, problem.ineq_bounds) == ((1, 5), (None, 0))


def test_a_solution_gives_a_warm_start():
    problem, earlier = load("problem"), load("solution")
    first_of_batch = jax.tree.map(lambda leaf: leaf[0], load("batch"))
    for start in earlier, load("history"), first_of_batch, load("unfinished"):
        again = jaxip.solve(problem, start, P)
        assert again.status == jaxip.Status.SUCCESS
        close(again.x, HS71_X)
    # A start that ignored the multipliers would need about as many iterations as one from afar.
    assert jaxip.solve(problem, earlier, P).stats.iterations <= 2 < earlier.stats.iterations
