"""Solve and differentiate a nonconvex problem whose Hessian is dense and too large to form.

python -m bench.speed.matrix_free
"""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxip

VARIABLES = 100_000
MOMENTS = 3
STEP = 1e-5


def main():
    jax.config.update("jax_enable_x64", True)
    grid = jnp.linspace(0, 1, VARIABLES)
    kernel = 1 / (1 + jnp.arange(VARIABLES // 2 + 1) / 50)
    field = 1.5 * jnp.sin(6 * jnp.pi * grid) + 0.5 * jnp.sign(jnp.sin(6 * jnp.pi * grid))

    def energy(x, mean):
        """Double wells in a field. A convolution couples every two variables."""
        coupling = x @ jnp.fft.irfft(kernel * jnp.fft.rfft(x), VARIABLES)
        return jnp.sum((x**2 - 1) ** 2 / 4 - field * x) + 0.05 * coupling

    def moments(x, mean):
        return (
            jnp.stack([jnp.sum(grid**k * (x + 0.1 * x**3 - mean)) for k in range(MOMENTS)])
            / VARIABLES**0.5
        )

    problem = jaxip.Problem(energy, eq=moments, bounds=(-1.4, 1.4))

    @jax.jit
    def spread(mean, start):
        solution = jaxip.solve(problem, start, mean, linear_solver=jaxip.MatrixFree())
        return jnp.mean(solution.x * grid**MOMENTS + solution.x**2), solution

    began = time.perf_counter()
    (_, solution), slope = jax.block_until_ready(
        jax.value_and_grad(spread, has_aux=True)(0.01, 0 * grid)
    )
    print(f"{solution} in {time.perf_counter() - began:.0f} s, with compilation and the gradient")
    print(f"second order: {solution.second_order}; {solution.residuals}")
    print(f"active bounds: {np.sum(abs(solution.x) > 1.4 - 1e-6)}")
    # There are many local minima, and warm starts stay with this one.
    ahead, behind = (spread(0.01 + step, solution)[0] for step in (STEP, -STEP))
    difference = (ahead - behind) / (2 * STEP)
    print(f"derivative {slope:.6f}, central difference {difference:.6f}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
