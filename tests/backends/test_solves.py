"""Every method runs natively, in both precisions and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from tests.backends import ways
from tests.problems import close

# The nearest point to p in the unit disc. For a p outside the disc, that is p / |p|.
NEAREST = jaxip.Problem(lambda x, p: (x - p) @ (x - p), ineq=lambda x, p: x @ x - 1)
POINTS = np.array([[3, 4], [-2, 1], [0.5, -2], [1, 1], [-3, -1]])
TOLERANCES = {np.float64: 1e-6, np.float32: 5e-3}
TRANSFORMATIONS = {
    "jit": lambda f: lambda points: f(points[0])[None],
    "vmap": jax.vmap,
    "scan": lambda f: lambda points: lax.map(f, points),
    "grad": lambda f: jax.grad(lambda points: jax.vmap(f)(points)[:, 0].sum()),
}


def check(method, dtype, transformation, backend):
    def nearest(p):
        found = jaxip.solve(NEAREST, np.zeros(2, dtype), p, method=method(), backend=backend)
        return found.x * found.success

    points, transform = POINTS.astype(dtype), TRANSFORMATIONS[transformation]
    found = ways.compiled(backend, transform(nearest), points)(points)
    assert found.dtype == dtype
    close(found, transform(lambda p: p / (p @ p) ** 0.5)(points), TOLERANCES[dtype])


@pytest.mark.parametrize(
    "method, dtype, transformation, backend",
    [
        (jaxip.Curvilinear, np.float32, "vmap", "native"),
        (jaxip.ExactPenalty, np.float64, "scan", "native"),
        (jaxip.GradientFlow, np.float32, "jit", "native"),
        (jaxip.Hybrid, np.float32, "grad", "native"),
        (jaxip.PenaltyBarrier, np.float64, "grad", "native"),
        (jaxip.TrustRegion, np.float64, "vmap", "native"),
        (jaxip.Hybrid, np.float64, "scan", "xla"),
    ],
)
def test_it_finds_the_answer(method, dtype, transformation, backend):
    check(method, dtype, transformation, backend)


@pytest.mark.parametrize("way", ways.ON_AVX2[:1] + ways.ON_ARM64[1:])
def test_a_whole_solve_on_other_processors(way, monkeypatch):
    def in_line(task, inputs, *_, **__):
        return jax.tree.unflatten(task.routine.result, task.routine.run(jax.tree.leaves(inputs)))

    def nearest(p):
        # No other test may share this model, whose trace is kept.
        problem = jaxip.Problem(
            lambda x: (x - p) @ (x - p), ineq=lambda x: jnp.log1p(x @ x) - np.log(2)
        )
        found = jaxip.solve(problem, np.zeros(2))
        return found.x * found.success

    monkeypatch.setattr("jaxip.runtime.dispatch.run", in_line)
    close(way(nearest, POINTS), POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True))
