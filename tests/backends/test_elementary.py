"""The elementary functions: their error in ulps, and JAX's results at the edges."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.backends import ways

SAMPLES = 20_000
# The docs state these. A float32 is a rounded float64.
MOST_ULPS = {"exp": 1.5, "expm1": 2.5, "log": 1, "log1p": 1, "sin": 2, "cos": 2, "tanh": 3}
MOST_ULPS |= {"power": 2}
MOST_ULPS_IN_FLOAT32 = 0.501
EDGES = [0, 1, 2, 3, 0.5, 2.5, 64, 65, 100, 700, 1e3, 1e10, 1e22, 1e-30, 3e38, np.inf, np.nan]


def arguments(dtype, count):
    """For each function, some from every range in which it works differently."""
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    uniform = functools.partial(rng.uniform, size=count)

    def sizes(low, high):
        return np.exp(uniform(np.log(float(low)), np.log(float(high))))

    def signed(values):
        return values * rng.choice([-1, 1], count)

    everywhere, small = sizes(limits.tiny, limits.max / 2), signed(sizes(1e-20, 1))
    growth = [small, uniform(-2, 2), uniform(np.log(limits.tiny) + 1, np.log(limits.max) - 0.01)]
    quarter_turns = np.round(sizes(1, 6e8)) * (np.pi / 2)
    angles = [small, uniform(-7, 7), signed(sizes(1, 2**31)), quarter_turns, everywhere]
    bases = np.concatenate([uniform(0.3, 3), uniform(0.6, 1.5), everywhere, 1 + small / 100])
    exponents = np.concatenate([uniform(-4, 4), uniform(-64, 64), uniform(-1, 1), uniform(-99, 99)])
    ranges = {
        "exp": growth,
        "expm1": growth,
        "log": [everywhere, uniform(0.5, 2), 1 + small],
        "log1p": [everywhere, uniform(-1, 2), small],
        "sin": angles,
        "cos": angles,
        "tanh": [small, uniform(-1, 1), uniform(-25, 25)],
    }
    found = {name: [np.concatenate(parts)] for name, parts in ranges.items()}
    found["power"] = [bases, exponents]
    return {name: [each.astype(dtype) for each in given] for name, given in found.items()}


def errors(way, dtype, count=SAMPLES):
    """The largest of each function, in units of the last place."""
    given = arguments(dtype, count)

    def functions(*flat):
        rest = iter(flat)
        return {name: getattr(jnp, name)(*[next(rest) for _ in own]) for name, own in given.items()}

    found = way(functions, *(each.reshape(8, -1) for own in given.values() for each in own))

    def ulps(name):
        exact = getattr(np, name)(*(each.astype(np.longdouble) for each in given[name]))
        return np.max(abs(found[name].ravel() - exact) / np.spacing(abs(exact).astype(dtype)))

    return {name: float(ulps(name)) for name in given}


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="It needs a wider float.")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("way", ways.ON_HOST[:1] + ways.ON_AVX2[1:] + ways.ON_ARM64[:1])
def test_the_error_stays_within_its_bound(way, dtype):
    for name, error in errors(way, dtype).items():
        assert error <= (MOST_ULPS[name] if dtype is np.float64 else MOST_ULPS_IN_FLOAT32), name


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("way", ways.NATIVE + ways.ON_ARM64[1:])
def test_infinities_nan_zeros_and_huge_arguments_give_what_jax_gives(way, dtype):
    def functions(x):
        found = {name: getattr(jnp, name)(x) for name in MOST_ULPS if name != "power"}
        constants = [x**y for y in (0.0, 1.0, 2.0, -1.0, -3.0, 1.5, 7.0, np.inf)]
        return found | {"power": x[:, None] ** x[None, :], "constant power": constants}

    edges = np.array([*EDGES, np.finfo(dtype).max], dtype)
    batch = np.stack([np.r_[edges, -edges], np.r_[-edges, edges]])
    found, expected = way(functions, batch), ways.reference(functions, batch)
    # XLA has the processor flush what is subnormal, and the emulator does not.
    found = jax.tree.map(
        lambda a: np.asarray(a) * ~(np.abs(np.asarray(a)) < np.finfo(dtype).tiny), found
    )
    for name in expected:
        ways.assert_same(found[name], expected[name], 8 * np.finfo(dtype).eps, name)
