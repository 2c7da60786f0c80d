"""Everyday operations are native, and agree with `jax.jit` up to their second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxip.backends.native import executable
from jaxip.compiler import ir
from jaxip.compiler.translation import translate
from tests.compiler import everyday
from tests.compiler.everyday import NOISE, POINT, assert_native_and_equal, flattened

POINTS = POINT, POINT[::-1], np.roll(POINT, 2)
DIFFERENTIABLE = everyday.SMOOTH | everyday.FORWARD_ONLY


def derivatives(name):
    """The values, and the gradient and the Hessian of a sum in which each of them counts."""
    function = flattened(DIFFERENTIABLE[name])
    inner = jax.jacfwd if name in everyday.FORWARD_ONLY else jax.grad
    outer = jax.jacrev if name == "custom rules" else jax.jacfwd

    def total(x):
        values = function(x)
        return values @ np.sin(1.0 + np.arange(values.size)), values

    def gradient(x):
        slopes, values = inner(total, has_aux=True)(x)
        return slopes, (values, slopes)

    return outer(gradient, has_aux=True)


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_values_gradients_and_hessians(name):
    assert_native_and_equal(derivatives(name), *POINTS, tolerance=1e-8)


@pytest.mark.parametrize("name", everyday.VALUES_ONLY)
def test_values(name):
    assert_native_and_equal(everyday.VALUES_ONLY[name], *POINTS)


@pytest.mark.parametrize("name", ["error functions", "small eigh", "tall svd", "draws", "complex"])
def test_one_instance_without_x64(name):
    with jax.enable_x64(False):
        function = everyday.SMOOTH[name]
        assert_native_and_equal(function, POINT.astype(np.float32), tolerance=2e-4)


def test_factorisations_of_awkward_matrices():
    def function(a):
        (values, vectors), (q, r) = jnp.linalg.eigh(a), jnp.linalg.qr(a)
        left, lengths, right = jnp.linalg.svd(a)
        size = jnp.maximum(abs(a).max(), 1e-300)
        products = values, lengths, vectors * values @ vectors.T, left * lengths @ right, q @ r
        return [each / size for each in products], [b.T @ b for b in (vectors, left, right, q)]

    full, low = NOISE[:5, :5], NOISE[:5, :2] @ NOISE[:2, :5]
    graded = full * np.outer(*[10.0 ** (-4 * np.arange(5))] * 2)
    cases = [0 * full, np.eye(5), np.eye(5)[::-1], np.ones((5, 5)), low, graded]
    assert_native_and_equal(function, *cases, 1e200 * full, 1e-200 * full, tolerance=1e-13)


def test_a_matrix_with_nan_has_no_spectrum():
    def function(a):
        return jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a)

    assert_native_and_equal(function, np.full((3, 3), np.nan))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_every_half_float_and_every_tie_is_rounded_as_in_jax(dtype):
    with np.errstate(all="ignore"):
        exact = np.arange(2**16, dtype=np.uint16).view(dtype).astype(np.float32)
        numbers = np.r_[exact, exact[1:] / 2 + exact[:-1] / 2, exact * np.float32(1.0003)]
    # XLA flushes float32's subnormal numbers.
    numbers = numbers[~(abs(numbers) < np.finfo(np.float32).tiny)]
    assert_native_and_equal(
        lambda x: lax.optimization_barrier(x.astype(dtype)), numbers, tolerance=0
    )


def test_digamma_over_its_whole_range():
    x = np.r_[np.geomspace(1e-12, 1e12, 97), np.linspace(-20, 3, 93), np.inf, np.nan]
    x = x[x != 0]  # JAX's releases differ there.
    assert_native_and_equal(lax.digamma, x, tolerance=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[everyday.indices(x) // 2].apply(jnp.cos),
        lambda x: jnp.linalg.eigvalsh(everyday.definite(x, 3) + 1j * everyday.matrix(x, 3)),
        lambda x: jnp.arcsin(x + 2j),
        lambda x: jax.random.uniform(everyday.key_of(x, "rbg")),
    ],
)
def test_what_has_no_native_form_is_left_to_the_host(function):
    code = executable.build(jax.make_jaxpr(flattened(function))(POINT), [False])
    assert code.sites
    np.testing.assert_allclose(code([POINT])[0][0], jax.jit(flattened(function))(POINT), 1e-12)


def test_powers_of_two_are_exact():
    powers = np.arange(-40.0, 40)
    closed = jax.make_jaxpr(jnp.exp2)(powers)
    np.testing.assert_array_equal(everyday.natively(closed, powers[None])[0][0], 2**powers)


def draws_in_a_scan(x):
    return lax.scan(lambda key, _: tuple(jax.random.split(key)), everyday.key_of(x), x)[1]


GROWING = {
    "cumsum": lambda n: (jnp.cumsum, (50 * n,)),
    "draws": lambda n: (lambda x: jax.random.key_data(draws_in_a_scan(x)), (n,)),
    "eigh": lambda n: (jnp.linalg.eigh, (n, n)),
    "inverse": lambda n: (jnp.linalg.inv, (n, n)),
    "qr": lambda n: (jnp.linalg.qr, (n, n)),
    "sort": lambda n: (jnp.sort, (10 * n,)),
    "svd": lambda n: (jnp.linalg.svd, (n, n)),
}


@pytest.mark.parametrize("name", GROWING)
def test_the_code_does_not_grow_with_the_size(name):
    def statements(size):
        function, shape = GROWING[name](size)
        return len(list(ir.walk(translate(jax.make_jaxpr(function)(np.ones(shape))).body)))

    assert statements(48) < 1.5 * statements(16)
