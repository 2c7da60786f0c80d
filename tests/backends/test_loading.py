"""Machine code loads wherever a long-running process has room left."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import ctypes, mmap
import jax, jax.numpy as jnp, numpy as np
from jaxip.backends.native import executable

x = np.ones(20, np.float32)
codes = [executable.build(jax.make_jaxpr(lambda x: jnp.exp(k * x))(x), [False]) for k in (2, 3)]
codes[0].load()
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_ssize_t

def reserve(size):
    return libc.mmap(None, ctypes.c_size_t(size), 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)

# Fill every gap above a wide range of addresses, and then open single pages in it, 8 GB apart.
base = reserve(2**37)
for power in range(30, 11, -1):
    any(reserve(2**power) < base for _ in range(2000))
for gap in range(1, 16):
    libc.munmap(ctypes.c_void_p(base + gap * 2**33), ctypes.c_size_t(mmap.PAGESIZE))
codes[1].load()
np.testing.assert_allclose(jax.jit(lambda x: codes[1]([x]))(x)[0], np.exp(3), 1e-5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It lays out memory as Linux does.")
def test_code_loads_in_a_fragmented_address_space():
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], check=True)
