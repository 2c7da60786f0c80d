"""Seeded properties of generated problems whose solution is known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, Status, solve_batch
from tests.problems import INF, close

INSTANCES, VARIABLES, ROWS, USED_ROWS = 48, 5, 5, 3


class Data(NamedTuple):
    """Minimise a strictly convex quartic, subject to quadratic rows and bounds."""

    start: np.ndarray
    units: np.ndarray
    centre: np.ndarray
    weight: np.ndarray
    tilt: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    row_limits: np.ndarray
    bounds: np.ndarray


def objective(x, data):
    offset = x / data.units - data.centre
    return data.weight * (data.tilt @ offset + jnp.sum(offset**2 + offset**4))


def rows(x, data):
    offset = x / data.units - data.centre
    return data.slopes @ offset + data.bends @ offset**2


PROBLEM = Problem(
    objective,
    ineq=rows,
    bounds=lambda data: data.bounds * data.units[None],
    ineq_bounds=lambda data: data.row_limits,
)


def generate(rng):
    """A convex problem solved at `centre`, with an equality, an active row and an active bound."""
    centre, slopes = rng.normal(size=VARIABLES), rng.normal(size=(ROWS, VARIABLES))
    bends = rng.uniform(size=(ROWS, VARIABLES))
    bends[0] = slopes[USED_ROWS:] = bends[USED_ROWS:] = 0
    row_limits = np.array([[0, -INF, -INF, -INF, -INF], [0, 0, 1, INF, INF]])
    bounds = centre + np.array([[0, -2, -INF, -INF, -1], [3, INF, 1, INF, 1]])
    push = rng.uniform(0.5, 2, size=2)
    tilt = rng.normal() * slopes[0] - push[0] * slopes[1] + push[1] * np.eye(VARIABLES)[0]
    start = centre + 2 * rng.normal(size=VARIABLES)
    return Data(
        start, np.ones(VARIABLES), centre, np.ones(()), tilt, slopes, bends, row_limits, bounds
    )


def rescale(data, rng):
    by_row, units = 10 ** rng.uniform(-3, 3, ROWS), 10 ** rng.uniform(-3, 3, VARIABLES)
    return data._replace(
        units=units,
        weight=10 ** rng.uniform(-4, 4),
        slopes=by_row[:, None] * data.slopes,
        bends=by_row[:, None] * data.bends,
        row_limits=by_row * data.row_limits,
    )


def reorder(data, rng):
    columns, order = rng.permutation(VARIABLES), rng.permutation(ROWS)
    moved = {
        name: getattr(data, name)[..., columns] for name in ("start", "centre", "tilt", "bounds")
    }
    moved |= {name: getattr(data, name)[order][:, columns] for name in ("slopes", "bends")}
    return data._replace(row_limits=data.row_limits[:, order], **moved)


def duplicate_rows(data, rng):
    copies = [0, 1, 2, 0, 1]
    return data._replace(
        slopes=data.slopes[copies], bends=data.bends[copies], row_limits=data.row_limits[:, copies]
    )


def bound_as_row(data, rng):
    data = jax.tree.map(np.copy, data)
    data.slopes[-1, 0] = 1
    data.row_limits[:, -1], data.bounds[:, 0] = data.bounds[:, 0] - data.centre[0], (-INF, INF)
    return data


def batch_of(rewrite=lambda data, rng: data):
    rng = np.random.default_rng(0)
    instances = [rewrite(generate(rng), rng) for _ in range(INSTANCES)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *instances)


def solve_all(data):
    with np.errstate(invalid="ignore"):
        return solve_batch(PROBLEM, data.start * data.units, data)


@pytest.mark.parametrize(
    "rewrite", [lambda data, rng: data, rescale, reorder, duplicate_rows, bound_as_row]
)
def test_the_answer_survives_rewriting(rewrite):
    data = batch_of(rewrite)
    batch = solve_all(data)
    assert batch.success.all()
    close(batch.x / data.units, data.centre, 1e-4)


@pytest.mark.parametrize("poison", [np.nan, INF, -INF])
@pytest.mark.parametrize("field", Data._fields)
def test_a_non_finite_input_ends_with_a_status_and_harms_no_other_instance(field, poison):
    clean, data = solve_all(batch_of()), batch_of()
    getattr(data, field)[7] = poison
    batch = solve_all(data)
    assert batch.status[7] in (Status.NON_FINITE, Status.INVALID_PROBLEM)
    assert batch.stats.iterations[7] == 0
    others = np.arange(INSTANCES) != 7
    np.testing.assert_array_equal(batch.x[others], clean.x[others])


def test_a_function_that_turns_non_finite_on_the_way_ends_with_a_status():
    def spoilt(x, poison):
        return jnp.where(x > 1, x, poison)

    problem = Problem(
        lambda x, poison: spoilt(x, poison[0]) ** 2, ineq=lambda x, poison: spoilt(x, poison[1]) - 9
    )
    poisons = np.array([[bad, 0.0][::side] for bad in (np.nan, INF, -INF) for side in (1, -1)])
    batch = solve_batch(problem, 5.0, poisons, in_axes=(None, 0))
    assert not batch.success.any()
    assert (batch.x > 1).all()
    assert np.isfinite(batch.objective).all()
