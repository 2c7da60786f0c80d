"""The gradient-flow curve, against its differential equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import orth

from jaxip.linalg.flow import Flow
from tests.problems import close

SIZE = 6


@jax.jit
def flow_on(directions, gradient, hessian):
    return Flow.on_span(list(directions), gradient, lambda vector: hessian @ vector)


def model(eigenvalues, seed=0):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return rng.normal(size=SIZE), axes @ np.diag(eigenvalues) @ axes.T, rng.normal(size=SIZE)


@pytest.mark.parametrize("eigenvalues", [[1, 2, 3, 4, 5, 60], [-4, -2, -1, 0, 1, 2], [0] * SIZE])
@pytest.mark.parametrize("span", ["three", "parallel", "zero"])
def test_follows_the_projected_gradient_flow(eigenvalues, span):
    gradient, hessian, other = model(eigenvalues)
    third = {"three": np.arange(SIZE), "parallel": -2 * other, "zero": np.zeros(SIZE)}[span]
    directions = np.stack([third, other, gradient])
    basis = orth(directions.T)
    path = solve_ivp(
        lambda _, step: -basis @ basis.T @ (gradient + hessian @ step),
        (0, 1),
        np.zeros(SIZE),
        rtol=1e-10,
        atol=1e-12,
        t_eval=[0.1, 1],
    )
    flow = flow_on(directions, gradient, hessian)
    close([flow.at_time(time) for time in path.t], path.y.T, 1e-7)


@pytest.mark.parametrize("stiffest", [10, 1e9])
def test_ends_at_the_newton_step(stiffest):
    gradient, hessian, _ = model([0.1, 1, 2, 3, 4, stiffest])
    newton = -np.linalg.solve(hessian, gradient)
    flow, end = flow_on(np.stack([0 * newton, newton, gradient]), gradient, hessian).bounded(
        jnp.array(1.0)
    )
    close(flow.at(end), newton, 1e-5)
    close(flow.at(1e-16 * end) / (1e-16 * end), -gradient, 1e-4)


def test_leaves_an_exact_saddle_by_the_radius():
    hessian = np.diag([2.0, -3, 1, 1, 1, 1])
    directions = np.stack([np.eye(SIZE)[1], np.zeros(SIZE), np.zeros(SIZE)])
    flow, end = flow_on(directions, np.zeros(SIZE), hessian).bounded(jnp.array(0.5))
    close(abs(flow.at(end)), 0.5 * directions[0])
