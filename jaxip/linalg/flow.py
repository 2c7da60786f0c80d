"""The gradient flow of a quadratic model on a subspace of two or three directions.

Equation numbers are those of Moguerza and Prieto, "Combining search directions using gradient
flows".
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, tiny
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.operators import DenseMatrix
from jaxip.linalg.vectors import dot, first_largest, norm, unit

JACOBI_ROTATIONS = 16
PARALLEL = 0.5  # A direction counts as new above this power of the rounding error.
LEAST_ESCAPE_SLOPE = 0.01  # As a share of the slope that the curvature gives at the radius.


class Flow(NamedTuple):
    """The solution of `β' = −g − H β` from zero, in the eigenvectors of the projected `H`."""

    axes: Array
    """Orthonormal rows. A row is zero where the directions were parallel."""
    curvatures: Array
    slopes: Array

    @classmethod
    def on_span(
        cls, directions: Sequence[Array], gradient: Array, hessian: Callable[[Array], Array]
    ) -> "Flow":
        """The flow (26) on the span of `directions`. `hessian` gives products."""
        basis = _orthonormal(directions)
        projected = _product(basis, jax.vmap(hessian)(basis).T)
        curvatures, vectors = _eigen((projected + projected.T) / 2)
        axes = _product(vectors.T, basis)
        # An unused axis takes the largest curvature, so that it never counts as the lowest.
        used = jnp.any(axes != 0, axis=1)
        curvatures = jnp.where(used, curvatures, jnp.max(jnp.abs(curvatures)))
        return cls(axes, curvatures, DenseMatrix(axes).times(gradient))

    @classmethod
    def still(cls, like: Array, directions: int) -> "Flow":
        """A flow that goes nowhere."""
        zeros = jnp.zeros(directions, like.dtype)
        return cls(jnp.zeros((directions, like.size), like.dtype), zeros, zeros)

    @property
    def lowest(self) -> Array:
        return jnp.min(self.curvatures)

    def at_time(self, time: Array) -> Array:
        """The point (27), written with `expm1` so that it holds for a singular Hessian."""
        flat = self.curvatures == 0
        weights = jnp.where(flat, -time, jnp.expm1(-self.curvatures * time) / self.curvatures)
        return DenseMatrix(self.axes).transpose_times(weights * self.slopes)

    def at(self, parameter: Array) -> Array:
        """The point at `s` of (30), which moves at a constant speed along the lowest axis."""
        progress = jnp.minimum(self.lowest * parameter, 1.0)
        time = jnp.where(self.lowest == 0, parameter, -jnp.log1p(-progress) / self.lowest)
        return self.at_time(time)

    def bounded(self, radius: Array) -> tuple["Flow", Array]:
        """The flow, and the first parameter to try on it.

        That is the end `1 / lowest` of a convex flow. Otherwise it is where the flow has gone
        `radius` along the lowest axis. At an exact saddle the flow would never leave, so the
        slope along that axis gets a floor.
        """
        convex = self.lowest > 0
        escaping = first_largest(-self.curvatures) & ~convex
        floor = jnp.maximum(LEAST_ESCAPE_SLOPE * radius * -self.lowest, tiny(radius))
        raised = jnp.where(self.slopes < 0, -1.0, 1.0) * jnp.maximum(jnp.abs(self.slopes), floor)
        flow = self._replace(slopes=jnp.where(escaping, raised, self.slopes))
        speed = jnp.max(jnp.where(self.curvatures <= 0, jnp.abs(flow.slopes), 0.0))
        return flow, jnp.where(convex, 1.0 / self.lowest, radius / speed)


def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def _orthonormal(directions: Sequence[Array]) -> Array:
    basis: list[Array] = []
    for direction in directions:
        rest = unit(direction)
        for axis in basis:
            rest -= dot(axis, rest) * axis
        basis.append(jnp.where(norm(rest) > epsilon(rest) ** PARALLEL, unit(rest), 0.0))
    return jnp.stack(basis)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors as columns, by Jacobi's rotations.

    Barrier terms spread the eigenvalues over many orders of magnitude. Unlike `eigh`, Jacobi's
    method keeps the small ones accurate, and it needs no LAPACK call per instance of a batch.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    above = jnp.triu(jnp.ones((size, size), bool), 1)

    def couplings(matrix: Array) -> Array:
        scale = jnp.sqrt(jnp.abs(jnp.sum(matrix * identity, axis=0))) + tiny(matrix)
        return jnp.where(above, jnp.abs(matrix) / (scale[:, None] * scale[None, :]), 0.0)

    def rotate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, vectors = carry
        entry = first_largest(couplings(matrix).ravel()).reshape(size, size).astype(matrix.dtype)
        first, second = identity * entry.sum(1, keepdims=True), identity * entry.sum(0)[:, None]
        ratio = dot(second - first, matrix) / (2 * dot(entry, matrix))
        tangent = jnp.where(ratio < 0, -1.0, 1.0) / (jnp.abs(ratio) + jnp.sqrt(ratio**2 + 1))
        cosine = jax.lax.rsqrt(1 + tangent**2)
        rotation = identity + (cosine - 1) * (first + second) + cosine * tangent * (entry - entry.T)
        rotated = _product(rotation.T, _product(matrix, rotation))
        return rotated * (1 - entry - entry.T), _product(vectors, rotation)

    def coupled(carry: tuple[Array, Array]) -> Array:
        return jnp.max(couplings(carry[0])) > epsilon(matrix)

    matrix, vectors = repeat(coupled, rotate, (matrix, identity), JACOBI_ROTATIONS)
    return jnp.sum(matrix * identity, axis=0), vectors
