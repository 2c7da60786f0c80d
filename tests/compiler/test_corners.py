"""Programs that random ones seldom hit, each aimed at one shortcut of the compiler."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends import ways

SIZE = 24


def index_from_a_skipped_branch(a, k):
    """No instance that is in the outer branch takes the inner one, so it leaves rubbish."""

    def small():
        return jnp.clip(jnp.tile(k, 20).cumsum()[-1], 0, 2)

    def outer():
        index = lax.cond(k[0] <= 0, small, lambda: jnp.zeros((), int))
        return lax.dynamic_slice(jnp.tile(a, 20) * 2, [index], [2], allow_negative_indices=False)

    return lax.cond(k[0] > 0, outer, lambda: a[:2])


def change_in_a_repeated_trip(a, k):
    """Instances that are done repeat their last trip, which must find its carry unchanged."""
    trips, taken, place = k[0], k[1] > 0, k[2:4]

    def trip(carry):
        _, count, wide = carry
        wide = lax.cond(taken, lambda: -wide.at[place].add(1), lambda: 2 * wide)
        return count < trips, count + 1, wide

    return lax.while_loop(lambda carry: carry[0], trip, (True, 0, jnp.tile(a, 20)))


def one_target(a, k):
    return [(a[0] * jnp.ones(shape)).at[k].set(5.0, mode="drop") for shape in (1, (1, 2))]


def signed_and_unsigned(a, k):
    def both(k, limit):
        return (k < limit) ^ (k.astype(np.uint64) < limit.astype(np.uint64))

    return lax.scan(
        lambda flag, limit: (flag ^ both(k[0], limit), flag), False, np.arange(-900, 99)
    )


def scan_and_substitution(a, k):
    sides = a.reshape(2, 3, 4)
    triangles = jnp.broadcast_to(np.tri(3), (2, 3, 3))
    solved = lax.linalg.triangular_solve(triangles, sides, left_side=True, lower=True)
    return solved, lax.scan(lambda total, row: (2 * total + row, total), sides[0], sides)


def pivots_that_fail_apart(a, k):
    return jnp.linalg.cholesky(jnp.diag(jnp.sign(a[:2])))


def empty_arrays(a, k):
    none = a[:0]
    return (
        (none.sum(), none @ none, jnp.r_[none, a], a[k[:0]], a.at[k[:0]].add(none)),
        lax.scan(lambda total, row: (total + row, total), a[0], none),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, -c[1]), (a[0], none)),
        lax.scan(lambda total, row: (total + row.sum() + 1, row), 0.0, jnp.zeros((4000, 0))),
    )


@pytest.mark.parametrize("way", ways.CHECKED + ways.NATIVE[:1])
@pytest.mark.parametrize(
    "function",
    [
        index_from_a_skipped_branch,
        change_in_a_repeated_trip,
        one_target,
        signed_and_unsigned,
        scan_and_substitution,
        pivots_that_fail_apart,
        empty_arrays,
    ],
)
def test_it_matches_jax(function, way):
    numbers, places = np.random.default_rng(0).integers(-4, 5, (2, 40, SIZE))
    batch = numbers.astype(float), places
    ways.assert_same(way(function, *batch), ways.reference(function, *batch), signs=False)
