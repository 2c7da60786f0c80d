"""Random programs give what `jax.jit` gives."""

import functools

import pytest

from tests.backends import ways
from tests.compiler import programs


@functools.cache
def case(generator, seed):
    function, batch = generator(seed)
    return function, batch, ways.reference(function, *batch)


def compare(way, generator, seed, tolerance=0):
    function, batch, expected = case(generator, seed)
    ways.assert_same(way(function, *batch), expected, tolerance, signs=False)


@pytest.mark.parametrize("way", ways.ON_HOST + ways.CRAMPED)
@pytest.mark.parametrize("seed", range(4))
def test_programs_that_round_nothing(seed, way):
    compare(way, programs.exact, seed)


@pytest.mark.parametrize("way", ways.CHECKED + ways.WIDE + ways.ON_AVX2 + ways.ON_ARM64)
def test_other_processors_and_every_address(way):
    compare(way, programs.exact, 2)


@pytest.mark.parametrize("way", ways.NATIVE)
@pytest.mark.parametrize("seed", range(3))
def test_models_with_nan_and_constant_zeros(seed, way):
    compare(way, programs.marked, seed)


@pytest.mark.parametrize("way", ways.NATIVE)
@pytest.mark.parametrize("seed", range(3))
def test_derivatives(seed, way):
    compare(way, programs.differentiated, seed, 1e-9)
