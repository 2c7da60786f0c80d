"""A program written for the release still finds every name, parameter, field and status."""

import dataclasses
import json
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.parts.protocol import Method, Plan, Step
from tests.problems import close
from tests.release import interface
from tests.release.record import COMMITS, FIRST, RECORDED

RELEASED = {c: json.loads((RECORDED / c / "interface.json").read_text("utf-8")) for c in COMMITS}


@pytest.mark.parametrize("commit, path", [(c, path) for c in COMMITS for path in RELEASED[c]])
def test_nothing_released_has_changed(commit, path):
    assert interface.breaks(RELEASED[commit][path], interface.describe(path)) == []


def test_every_released_name_is_still_exported():
    names = {path.split(".")[1] for paths in RELEASED.values() for path in paths}
    assert names - {"parts", "solution"} <= set(jaxip.__all__)


@pytest.mark.parametrize(
    "fields, defaults, allowed",
    [
        ("eq ineq lower upper", (), True),
        ("eq ineq lower upper pairs", (None,), True),
        ("eq ineq lower upper pairs", (), False),
        ("eq ineq low upper", (), False),
        ("ineq eq lower upper", (), False),
        ("eq ineq lower", (), False),
    ],
)
def test_the_guard_allows_only_additions(monkeypatch, fields, defaults, allowed):
    changed = NamedTuple("Multipliers", [(name, object) for name in fields.split()])
    changed.__new__.__defaults__ = defaults
    monkeypatch.setattr(jaxip.solution, "Multipliers", changed)
    path = "jaxip.solution.Multipliers"
    assert (interface.breaks(RELEASED[FIRST][path], interface.describe(path)) == []) == allowed


@dataclasses.dataclass(frozen=True)
class FullNewton(Method):
    """Whole Newton steps for problems without limits, on nothing but the protocol."""

    def init(self, iterate):
        return ()

    def prepare(self, context, iterate, state):
        no_rows = jnp.zeros_like(iterate.multipliers)
        plan = Plan(iterate.multipliers, jnp.ones(()), iterate.stiffness, no_rows, jnp.array(True))
        return iterate, state, plan

    def step(self, context, kkt, iterate, state):
        gradient = context.local.lagrangian_gradient(iterate.multipliers)
        primal, multipliers = kkt.solve(-gradient, -context.here(iterate).residual)
        moved = iterate.at(context.evaluate(iterate, primal))
        moved = moved._replace(multipliers=iterate.multipliers + multipliers)
        return Step(moved, state, jnp.ones(()), jnp.int32(1))


def test_a_method_of_ones_own_solves_a_problem():
    problem = jaxip.Problem(lambda x: x.sum(), eq=lambda x: x @ x - 2)
    solution = jaxip.solve(problem, np.array([-1.5, -0.8]), method=FullNewton())
    assert solution.status == jaxip.Status.SUCCESS
    close(solution.x, [-1, -1])
    close(solution.multipliers.eq, 0.5)
