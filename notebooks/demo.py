"""Solve Hock and Schittkowski's problem 71, then a sweep over its parameters."""

import time

import jax
import jax.numpy as jnp

import jaxip

jax.config.update("jax_enable_x64", True)
INSTANCES = 8192

problem = jaxip.Problem(
    objective=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
    eq=lambda x, p: x @ x - p[1],
    ineq=lambda x, p: p[0] - x.prod(),
    bounds=(1.0, 5.0),
)
x0 = jnp.array([1.0, 5, 5, 1])

solution = jaxip.solve(problem, x0, jnp.array([25.0, 40]))
print(solution, solution.message, sep="\n")

low, high = jnp.array([20.0, 36]), jnp.array([30.0, 44])
many_p = jax.random.uniform(jax.random.key(0), (INSTANCES, 2), minval=low, maxval=high)
for call in ("first call, with compilation", "second call"):
    began = time.perf_counter()
    sweep = jax.block_until_ready(jaxip.solve_batch(problem, x0, many_p, in_axes=(None, 0)))
    print(f"{sweep.message} in {time.perf_counter() - began:.2f} s ({call})")
print(f"The objective runs from {sweep.objective.min():.4f} to {sweep.objective.max():.4f}.")
