"""LLVM optimises only the code whose speed a caller would notice."""

import collections

import jax
import numpy as np
import pytest

import jaxip
from jaxip.backends.native import target
from tests.problems import close

POINT = np.array([3.0, 4.0, 12.0])
CALLS = {
    "eager": lambda problem, x0: jaxip.solve(problem, x0, POINT),
    "jitted": lambda problem, x0: jax.jit(lambda p: jaxip.solve(problem, x0, p))(POINT),
    "batch": lambda problem, x0: jaxip.solve_batch(
        problem, x0, np.stack([POINT, 2 * POINT]), in_axes=(None, 0)
    ),
}


@pytest.mark.parametrize(
    "call, mostly_cold", [("eager", True), ("jitted", False), ("batch", False)]
)
def test_only_one_small_eager_solve_is_mostly_cold(monkeypatch, call, mostly_cold):
    lines, compile_text = collections.Counter(), target.Target.object_code

    def counting(processor, text, level=target.HOT_LEVEL):
        lines[level] += text.count("\n")
        return compile_text(processor, text, level)

    problem = jaxip.Problem(lambda x, p: -(x @ p), ineq=lambda x, _: (x @ x) ** 2 - 1)
    monkeypatch.setenv("JAXIP_CACHE_DIR", "")
    monkeypatch.setattr(target.Target, "object_code", counting)
    solution = CALLS[call](problem, np.full(3, 0.1))
    close(solution.x, np.broadcast_to(POINT / 13, solution.x.shape))
    assert lines[target.COLD_LEVEL] > 0
    assert (lines[target.HOT_LEVEL] < lines.total() / 4) == mostly_cold
