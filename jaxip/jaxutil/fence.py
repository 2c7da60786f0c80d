"""An identity that keeps JAX's CPU compiler, up to 0.11.0, from storing the wrong entries.

To compute `(a * b)[:, :4]` on rows of six, LLVM multiplies two whole rows as one vector. If those
entries go straight into wider rows, as in a concatenation, its x86 back end merges their stores and
takes entries 4 to 7 of that vector for 6 to 9. A select between the arithmetic and the stores
leaves it nothing to merge.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

NEEDED = jax.__version_info__ < (0, 11, 1)
LONGEST_INTERLEAVED_ROW = 8  # LLVM loads longer rows one at a time.

# A primitive stays linear under JAX's transformations, and is lowered when its batch is known.
_fence = Primitive("fence")


def fence(array: Array) -> Array:
    """`array`, safe to place in a wider one. It costs nothing unless it has many short rows."""
    exposed = NEEDED and array.size > 1 and jnp.issubdtype(array.dtype, jnp.floating)
    return _fence.bind(array) if exposed else array


def _lowered(array: Array) -> Array:
    if array.ndim < 2 or array.shape[-1] > LONGEST_INTERLEAVED_ROW:
        return array
    return jnp.where(jnp.isnan(array), jnp.nan, array)


def _batched(arrays: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    # The concatenation that follows puts the batch first, and its rows are the ones that count.
    return _fence.bind(jnp.moveaxis(arrays[0], axes[0], 0)), 0


if NEEDED:
    _fence.def_impl(lambda array: array)
    _fence.def_abstract_eval(lambda kind: kind)
    ad.deflinear2(_fence, lambda cotangent, _: [cotangent])
    batching.primitive_batchers[_fence] = _batched
    mlir.register_lowering(_fence, lambda _, array: [array])
    mlir.register_lowering(_fence, mlir.lower_fun(_lowered, multiple_results=False), "cpu")
