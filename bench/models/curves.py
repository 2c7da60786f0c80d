"""Generated fits of polynomials, exponentials and peaks, with random offsets and units.

Each is a benign fit in `u`, on [−1, 1]. The solver sees it in `t = unit (offset + u)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

U = np.linspace(-1, 1, 31)
NOISE = 0.02
UNITS = 6  # Decades to either side, for the data.
CANCELLED = 10  # A polynomial's terms cancel by up to this many digits.
SAME_COST = 1e-5


def polynomial(x, t, xp):
    return xp.polyval(x, t)


def exponential(x, t, xp):
    return x[0] * xp.exp(x[1] * t)


def peak(x, t, xp):
    return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) + x[3]


def misfit(model, x, times, data):
    return model(x, times, jnp) - data


class Fits(NamedTuple):
    """A batch of fits of one model."""

    model: Callable
    starts: np.ndarray
    times: np.ndarray
    data: np.ndarray
    least: np.ndarray
    """The cost of the centred fit."""

    def excess(self, x):
        """How far the cost at `x` lies above the least, as a share of it."""
        x, times = (np.asarray(each, np.longdouble) for each in (x, self.times))
        with np.errstate(all="ignore"):
            misfits = np.array([self.model(*pair, np) for pair in zip(x, times, strict=True)])
            return ((misfits - self.data) ** 2).sum(1) / 2 / self.least - 1

    def reached(self, x):
        return self.excess(x) <= SAME_COST


def _draw(model, rng, truth, offset, unit, start):
    """`start` takes the unit of the data."""
    size, y = (
        10 ** rng.uniform(-UNITS, UNITS),
        model(truth, U, np) + NOISE * rng.normal(size=U.size),
    )
    times = unit * (offset + U)
    u = (times.astype(np.longdouble) / unit - offset).astype(float)  # As rounding has left it.
    centred = optimize.least_squares(
        lambda x: model(x, u, np) - y, truth, method="lm", ftol=1e-14, xtol=1e-14
    )
    return start(size), times, size * y, size**2 * centred.cost


def _polynomial(rng, degree):
    offset, unit = 10 ** rng.uniform(0, CANCELLED / degree), 10 ** rng.uniform(-3, 3)
    truth, start = rng.normal(size=degree + 1), np.full(degree + 1, float(rng.integers(2)))
    return _draw(polynomial, rng, truth, offset, unit, lambda _: start)


def _exponential(rng):
    offset, unit = 10 ** rng.uniform(0, 2), 10 ** rng.uniform(-6, 6)
    rate = rng.choice([-1, 1]) * rng.uniform(0.3, 1.2)
    guess = rate * rng.uniform(0.1, 1.5)
    # Half of the starts pass through the data, and the others only have its unit.
    height = np.exp(-guess * offset * rng.integers(2))
    truth = np.array([1, rate])
    return _draw(exponential, rng, truth, offset, unit, lambda size: [size * height, guess / unit])


def _peak(rng):
    offset, unit = 10 ** rng.uniform(0, 10), 10 ** rng.uniform(-9, 6)
    truth = rng.uniform([1, -0.3, 0.15, -0.5], [2, 0.3, 0.3, 0.5])
    centre = unit * (offset + truth[1] + truth[2] * rng.uniform(-0.7, 0.7))
    width = unit * truth[2] * rng.uniform(0.6, 1.6)
    return _draw(peak, rng, truth, offset, unit, lambda size: [size, centre, width, 0])


# Each with its model, a draw of one fit, and its share of all fits.
FAMILIES = {
    "quadratics": (polynomial, lambda rng: _polynomial(rng, 2), 0.1),
    "cubics": (polynomial, lambda rng: _polynomial(rng, 3), 0.2),
    "quintics": (polynomial, lambda rng: _polynomial(rng, 5), 0.1),
    "exponentials": (exponential, _exponential, 0.3),
    "peaks": (peak, _peak, 0.3),
}


def generate(family, total, seed=0):
    """The family's share of `total` fits."""
    (model, draw, share), rng = FAMILIES[family], np.random.default_rng(seed)
    drawn = [draw(rng) for _ in range(round(share * total))]
    return Fits(model, *map(np.array, zip(*drawn, strict=True)))
