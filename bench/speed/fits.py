"""Fit a peak on a sloping baseline to 10,000 noisy curves, beside a loop over `curve_fit`.

python -m bench.speed.fits [points per curve]
"""

import sys

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from scipy import optimize  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402

CURVES, PEER_CURVES, NOISE = 10_000, 500, 0.1
RANGES = [2, -1, 0.6, 0, -0.1], [5, 1, 1.5, 1, 0.1]
START = np.array([3.0, 0, 1, 0.5, 0])


def peak(t, height, centre, width, level, slope, xp=np):
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + level + slope * t


def main(points=64):
    rng, times = np.random.default_rng(0), np.linspace(-5, 5, points)
    curves = peak(times, *rng.uniform(*RANGES, (CURVES, len(START))).T[..., None])
    curves += NOISE * rng.normal(size=curves.shape)
    fit = jaxip.LeastSquares(lambda x, y: peak(times, *x, jnp) - y)

    def solve():
        return jaxip.solve_batch(fit, START, curves, in_axes=(None, 0))

    def loop():
        return [optimize.curve_fit(peak, times, y, START) for y in curves[:PEER_CURVES]]

    def with_errors():
        return jaxip.covariance(fit, solve(), curves)

    batch, found, (_, expected) = solve(), with_errors(), map(np.array, zip(*loop(), strict=True))
    ours, theirs = (np.einsum("kii->ki", each[:PEER_CURVES]) for each in (found, expected))
    print(
        f"JAX {jax.__version__}: {batch.message}, in {batch.stats.iterations.mean():.1f} iterations"
    )
    print(f"the variances agree on {np.isclose(ours, theirs, 1e-2, 0).all(1).mean():.1%}")
    seconds = timing.in_turns({"fits": solve, "with covariance": with_errors, "curve_fit": loop})
    peer = seconds.pop("curve_fit") / PEER_CURVES
    for name, total in seconds.items():
        print(f"{name:16}{total / CURVES * 1e6:6.1f} us {peer * CURVES / total:6.1f} x curve_fit")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
