"""The patterns of one use of a term, which hold for all of its uses."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.loops import varying
from jaxip.model.sparsity.analysis import pattern


def patterns(
    function: Callable[..., Array], parameters: Sequence[Array], number: Array, local: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Of the Jacobian of all its values but the first, and of the Hessian of any weighted sum."""

    def slopes(vector: Array, parameters: Sequence[Array], number: Array, local: Array) -> Array:
        return jax.jvp(functools.partial(function, parameters, number), (local,), (vector,))[1]

    def curvatures(
        vector: Array, parameters: Sequence[Array], number: Array, local: Array, weights: Array
    ) -> Array:
        gradient = jax.grad(lambda local: jnp.sum(weights * function(parameters, number, local)))
        return jax.jvp(gradient, (local,), (vector,))[1]

    def marks(product: Callable[..., Array], rows: int, *more: Array) -> np.ndarray:
        found = pattern(product, local, parameters, number, local, *more)
        return np.ones((rows, local.size), bool) if found is None else found.toarray()

    values = jax.eval_shape(lambda: function(parameters, number, local))
    hessian = marks(curvatures, local.size, varying(jnp.zeros(values.shape, values.dtype)))
    return marks(slopes, values.size)[1:], hessian & hessian.T
