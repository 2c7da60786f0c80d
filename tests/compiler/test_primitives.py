"""Each of JAX's primitives is accounted for, so that a new or a renamed one is noticed."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import lax
from jax.extend import random
from jax.extend.core import Primitive, primitives
from jax.interpreters import mlir

from jaxip.backends.native import executable
from jaxip.compiler import decompositions, rules
from jaxip.jaxutil.primitives import CONTROL
from tests.compiler.everyday import POINT, assert_native_and_equal, definite, key_of, matrix

OF_JAX = {
    each.name: each
    for module in (lax, lax.linalg, primitives, random, jax.random)
    for name in dir(module)
    if name.endswith("_p") and isinstance(each := getattr(module, name), Primitive)
}
WITH_A_RULE = {*rules.RULES, *decompositions.RULES, *CONTROL, "custom_linear_solve"}
# They run on the host, one operation at a time.
LEFT_TO_XLA = "approx_top_k eig fft hessenberg rng_bit_generator rng_uniform schur tridiagonal"
# They need other devices or mutable state, or JAX cannot run them either.
NOT_FOR_A_MODEL = """after_all all_gather all_to_all axis_index create_token custom_lin dce_sink get
    pmax pmin ppermute psum psum_invariant ragged_all_to_all select_and_scatter swap"""
UNARY = """acospi asinpi atanpi bessel_i0e bessel_i1e cospi erf_inv exp2m1 log2p1 sinpi
    tanpi""".split()
BINARY = "atan2pi igamma igamma_grad_a igammac zeta".split()
# These are read from StableHLO, or are arithmetic on an encoding.
EXPANDED = {
    **{name: lambda x, name=name: getattr(lax, name)(x) for name in UNARY},
    **{name: lambda x, name=name: getattr(lax, name)(1 + x, x[::-1]) for name in BINARY},
    **dict.fromkeys(
        ["complex", "conj", "imag", "real"], lambda x: jnp.conj(lax.complex(x, 1 - x)) ** 2
    ),
    **dict.fromkeys(
        ["random_bits", "random_fold_in", "random_seed", "random_split", "threefry2x32"],
        lambda x: jax.random.bits(jax.random.split(jax.random.fold_in(key_of(x), 7))[1], (3,)),
    ),
    "cholesky_update": lambda x: lax.linalg.cholesky_update(jnp.triu(definite(x, 3)), x[:3]),
    "fmuladd": lambda x: lax.fmuladd(x, x, x),
    "mulhi": lambda x: lax.mulhi(*[(2e9 * x).astype(np.int32)] * 2),
    "ormqr": lambda x: lax.linalg.ormqr(matrix(x, 3), x[:3], definite(x, 3)),
    "polygamma": lambda x: lax.polygamma(2.0, x[0]),
    "polynomial": lambda x: jnp.polyval(x, x),
    "random_gamma": lambda x: jax.random.gamma(key_of(x), 3 * x),
    "regularized_incomplete_beta": lambda x: lax.betainc(2 * x, x[::-1], x),
    "symmetric_product": lambda x: lax.linalg.symmetric_product(
        matrix(x, 3), definite(x, 3), beta=2.0, symmetrize_output=True
    ),
}


def test_every_primitive_has_a_rule_or_is_listed():
    listed = {*EXPANDED, *LEFT_TO_XLA.split(), *NOT_FOR_A_MODEL.split()}
    assert set(OF_JAX) - WITH_A_RULE - listed == set()
    assert listed & WITH_A_RULE == set()


def test_what_is_expanded_is_native_and_means_what_jax_means():
    for example in {example: None for name, example in EXPANDED.items() if name in OF_JAX}:
        assert_native_and_equal(example, POINT)


def test_a_primitive_that_the_compiler_has_never_seen_is_native():
    def meaning(x):
        factor = jnp.linalg.cholesky(definite(x, 3))
        solved = jax.scipy.linalg.solve_triangular(factor, x[:3], "T", lower=True)
        grown = lax.while_loop(lambda y: y.sum() < 20, lambda y: 2 * y, x)
        picked = lax.switch(x.argmax(), [jnp.exp, jnp.sin, jnp.cos], grown)
        return jnp.pad(picked, 1)[::-1][:6].at[(9 * x[:3]).astype(int)].add(solved[x[:3].argmin()])

    novel = Primitive("novel")
    novel.def_abstract_eval(lambda kind: kind)
    mlir.register_lowering(novel, mlir.lower_fun(meaning, multiple_results=False))
    assert_native_and_equal(novel.bind, POINT)


def test_a_batch_of_lineax_solves_is_native_apart_from_its_error_check():
    def solved(x):
        operator = lineax.MatrixLinearOperator(matrix(x, 6))
        return lineax.linear_solve(operator, x).value

    closed = jax.make_jaxpr(jax.jacfwd(solved))(POINT)
    code = executable.build(closed, [False])
    assert {str(site.callee) for site in code.sites} == {"pure_callback"}
    np.testing.assert_allclose(code([POINT])[0][0], jax.jit(jax.jacfwd(solved))(POINT), 1e-10)
