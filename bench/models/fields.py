"""Models from three more fields, typed with no thought for the compiler."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve, expm

import jaxip
from bench.models.workloads import Workload


def kriging(instances, sites=40):
    """Geostatistics: a Matérn field's sill, two ranges and nugget, by maximum likelihood."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1, (sites, 2))

    def covariance(logs):
        sill, ranges, nugget = jnp.exp(logs[0]), jnp.exp(logs[1:3]), jnp.exp(logs[3])
        lags = (places[:, None] - places[None]) / ranges
        r = jnp.sqrt(3 * jnp.sum(lags**2, -1) + 1e-12)
        return sill * (1 + r) * jnp.exp(-r) + nugget * jnp.eye(sites)

    def deviance(logs, grades):
        factor = cho_factor(covariance(logs), lower=True)
        return grades @ cho_solve(factor, grades) + 2 * jnp.sum(jnp.log(jnp.diag(factor[0])))

    truth = covariance(np.log([1.0, 0.3, 0.2, 0.05]))
    grades = rng.multivariate_normal(np.zeros(sites), truth, instances)
    return Workload(jaxip.Problem(deviance, bounds=(-6, 2)), np.full(4, -1.0), grades, None)


def qubit(instances, slices=10):
    """Quantum control: the weakest pulse that flips a detuned transmon, with three levels."""
    lowering = np.diag(np.sqrt([1, 2]), 1)
    drives = np.stack([lowering + lowering.T, 1j * (lowering.T - lowering)]) / 2

    def infidelity(pulse, detuning):
        drift = jnp.diag(jnp.array([0, detuning, 2 * detuning - 2.0]))

        def evolve(state, amplitudes):
            return expm(-0.5j * (drift + jnp.tensordot(amplitudes, drives, 1))) @ state, None

        state, _ = jax.lax.scan(evolve, jnp.array([1, 0, 0], complex), pulse)
        return 1 - jnp.abs(state[1]) ** 2

    problem = jaxip.Problem(
        lambda pulse, detuning: jnp.sum(pulse**2),
        ineq=lambda pulse, detuning: infidelity(pulse, detuning) - 0.01,
        bounds=(-1, 1),
    )
    detunings = np.random.default_rng(0).uniform(-0.2, 0.2, instances)
    return Workload(problem, np.tile([0.6, 0.0], (slices, 1)), detunings, None)


def photons(instances, channels=1000):
    """Spectroscopy: a smooth spectrum behind Poisson counts that an instrument has blurred."""
    energies, rng = np.linspace(0, 1, channels), np.random.default_rng(0)
    response = jax.nn.softmax(-(jnp.arange(-5, 6) ** 2) / 8)

    def expected(flux):
        return jnp.convolve(flux, response, "same") + jnp.interp(
            energies, jnp.array([0, 1]), jnp.array([3, 1])
        )

    def misfit(flux, counts):
        likelihood = jax.scipy.stats.poisson.logpmf(counts, expected(flux)).sum()
        return 0.01 * jnp.sum(jnp.diff(flux, 2) ** 2) - likelihood

    lines = 80 * np.exp(-(((energies[:, None] - [0.3, 0.35, 0.7]) / 0.01) ** 2)).sum(1)
    counts = 1.0 * rng.poisson(expected(lines), (instances, channels))
    return Workload(jaxip.Problem(misfit, bounds=(0, None)), np.ones(channels), counts, None)
