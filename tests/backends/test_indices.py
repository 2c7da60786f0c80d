"""No index from the data reaches outside a buffer. It is clamped, dropped or filled as in JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxip.compiler import ir
from tests.backends import ways

SHAPE, PER_INSTANCE = (5, 9), 11
TABLE = np.arange(100.0, 113)


def indexed(a, places):
    i, j = places[:2]
    found = {
        "slice": [lax.dynamic_slice(a, (i, j), sizes) for sizes in ((1, 1), (2, 8), SHAPE)],
        "update": [lax.dynamic_update_slice(a, -a[:n, : 4 * n], (i, j)) for n in (1, 2)],
        "plain": [a[i], a[:, j], a[i, j], a[places], a[places, places], jnp.asarray(TABLE)[places]],
        "along": jnp.take_along_axis(a, places[None].astype(np.int32), 1),
        "segments": jax.ops.segment_sum(jnp.arange(1.0, 1 + len(places)), places, 4),
        "switch": lax.switch(
            i, [jnp.abs, lambda a: jnp.tile(a, (9, 9)).cumsum(0)[:5, :9], jnp.negative], a
        ),
        "loop": lax.while_loop(
            lambda c: c[0] < a[0, 0] % 4,
            lambda c: (c[0] + 1, c[1].at[places[c[0]]].add(c[1][places[c[0] + 1]])),
            (0, a),
        ),
    }
    for mode in ("clip", "fill", "promise_in_bounds"):
        found[mode] = [
            a.at[places].get(mode=mode),
            a.astype(np.int16).at[places, places[::-1]].get(mode=mode),
            a.at[i].set(a[0], mode=mode),
            a.at[i, j].set(7, mode=mode),
            a.at[places].add(a[1], mode=mode),
            a.at[places, places[::-1]].max(0, mode=mode),
            a.at[:, places].multiply(2, mode=mode),
            jax.grad(lambda a, mode=mode: a.at[places].get(mode=mode).sum())(a),
        ]
    return found


@functools.cache
def example(dtype):
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    near = np.arange(-12, 13).astype(dtype)
    far = np.array([limits.min, limits.max, limits.max // 2 + 1, limits.max // 9 + 1], dtype)
    places = rng.choice(np.r_[near, np.repeat(far, 4)], (43, PER_INSTANCE))
    batch = rng.integers(-9, 9, (len(places), *SHAPE)).astype(float), places
    return batch, ways.reference(indexed, *batch)


@pytest.mark.parametrize(
    "way, dtype",
    [
        pytest.param(*way.values, dtype, id=f"{way.id}-{dtype}", marks=way.marks)
        for way, dtype in zip(
            ways.CHECKED + ways.WIDE,
            ["i8", "i8", "u4", "u4"],
            strict=True,
        )
    ],
)
def test_wild_indices(way, dtype):
    batch, expected = example(dtype)
    found = way(indexed, *batch)
    for name in expected:
        ways.assert_same(found[name], expected[name], 0, name)


@pytest.mark.parametrize("way", ways.CHECKED)
def test_indices_that_come_from_nan(way):
    def function(a):
        square, line = jnp.tile(a, (2, 1))[:9], a[0]
        return (
            line[jnp.argmax(a, 1)],
            line[jnp.argsort(a[1])],
            jnp.asarray(TABLE)[a[2].astype(int)],
            jnp.interp(a[3], jnp.arange(9.0), line),
            jnp.linalg.solve(square, line).sum() * np.nan,
        )

    numbers = [np.nan, np.inf, -np.inf, 2.0**70, -(2.0**70), 1, 2]
    batch = np.random.default_rng(0).choice(numbers, (11, *SHAPE))
    ways.assert_same(way(function, batch), ways.reference(function, batch))


@pytest.mark.parametrize("way", ways.CHECKED)
def test_the_checks_see_an_index_that_is_not_clamped(way, monkeypatch):
    def unclamped(arrays, starts, *_):
        return arrays.compute("convert", starts[0], dtype=ir.INDEX), np.ones((), bool)

    monkeypatch.setattr("jaxip.compiler.indexing._corner", unclamped)
    with pytest.raises(AssertionError, match="outside its buffer"):
        way(lambda a, i: (2 * a)[i], np.ones((2, 9)), np.array([3, 9]))
