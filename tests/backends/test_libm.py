"""A GPU's own C library, run on the host: its error in ulps, and C's results at the edges."""

import math

import numpy as np
import pytest
from scipy import special

from jaxip.backends.cuda import libm, threads
from jaxip.backends.cuda.kernel import Kernel
from jaxip.backends.native import elementary
from jaxip.compiler import ir, operations
from tests.backends import ways

SAMPLES = 4000
EDGES = [0, 1e-310, 1e-40, 0.5, 1, 2, 2.5, 3, 27, 65, 710.3, 1e10, 1e22, 1e308, np.inf, np.nan]
# The docs state these. Those of `lgamma` are ulps of its value, or of 16 if that is more.
MOST_ULPS = dict.fromkeys(libm.FUNCTIONS, 4) | {"erfc": 8, "pow": 16, "nextafter": 0, "rem": 0}
BINARY = "atan2", "nextafter", "pow", "rem"


def computed(op, *arrays):
    """The IR's operation itself, for which JAX may have no primitive."""
    dtype, size = arrays[0].dtype, arrays[0].size
    inputs = [ir.Buffer(ir.Space.INPUT, dtype, 1) for _ in arrays]
    code, output = ir.Builder(), ir.Buffer(ir.Space.OUTPUT, dtype, 1)
    code.add(ir.Store(ir.Address(output), code(op, *(code.load(ir.Address(b)) for b in inputs))))
    thread = threads.render(ir.Program(inputs, [output], code.body), [True] * len(inputs))
    found, memory = np.zeros(size, dtype), np.zeros(threads.WARP * thread.work, np.uint8)
    given = *arrays, memory, np.array(size, np.int32), found, memory
    kernel = Kernel(thread, (), True)
    assert ".extern" not in kernel.ptx
    for lane in range(threads.WARP):
        kernel.host_function(0, lane, 1, *(array.ctypes.data for array in given))
    return found


def exact(op, *arrays):
    """In 80 bits where NumPy has the function, and else by the C library."""
    with np.errstate(all="ignore"):
        if op == "nextafter":
            return np.nextafter(*arrays)
        if op in ("erf", "erfc"):
            return np.vectorize(getattr(math, op))(*arrays)
        if op == "lgamma":
            x = arrays[0].astype(float)
            tiny = (x != 0) & (abs(x) < 1e-20)  # SciPy's overflows on subnormal numbers.
            return np.where(
                tiny, -np.log(abs(x)), np.where(np.isinf(x), np.inf, special.gammaln(x))
            )
        return operations.FOLDS[op](*(array.astype(np.longdouble) for array in arrays))


def arguments(op, dtype):
    rng, limits, edges = np.random.default_rng(0), np.finfo(dtype), np.r_[EDGES, -np.array(EDGES)]

    def draw():
        powers = rng.uniform(np.log2(float(limits.smallest_subnormal)), limits.maxexp, SAMPLES)
        near_one = 1 + rng.normal(size=SAMPLES) * 10 ** rng.uniform(-12, -1, SAMPLES)
        signed = np.r_[2**powers, near_one] * rng.choice([-1, 1], 2 * SAMPLES)
        ranges = [rng.uniform(-size, size, SAMPLES) for size in (1, 4, 30, 1100)]
        return rng.permutation(np.concatenate([signed, *ranges, np.round(ranges[2])]))

    grid = np.meshgrid(*[edges] * (1 + (op in BINARY)))
    with np.errstate(all="ignore"):
        return [np.r_[side.ravel(), draw()].astype(dtype) for side in grid]


def test_every_function_of_the_ir_is_there():
    assert set(operations.FUNCTIONS) == {*libm.FUNCTIONS, *elementary.FUNCTIONS}


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="It needs a wider float.")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("op", MOST_ULPS)
def test_the_error_stays_within_its_bound(op, dtype):
    given = arguments(op, dtype)
    found, expected = computed(op, *given), exact(op, *given)
    with np.errstate(over="ignore"):
        rounded = expected.astype(dtype)
    is_edge = ~np.isfinite(rounded) | (expected == 0)
    ways.assert_same(found[is_edge], rounded[is_edge])
    sizes = np.maximum(abs(rounded[~is_edge]), 16 * (op == "lgamma"))
    errors = abs(found[~is_edge] - expected[~is_edge]) / np.spacing(np.nextafter(sizes, 0))
    assert errors.max() <= (MOST_ULPS[op] if dtype is np.float64 else min(1, MOST_ULPS[op]))
