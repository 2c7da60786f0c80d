"""The inverse of a curvature, restricted to the directions along some rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxip.jaxutil.arrays import epsilon, join, tiny
from jaxip.linalg.vectors import weigh

NOISE = (
    8.0  # Times the rounding error and the root of a size: a singular value that counts as zero.
)
DEPENDENT = 0.5  # The same for rows, as a power of the rounding error. They hold only to `tol`.
INVOLVED = 0.5  # The least square of a variable's part in a flat direction, likewise.


class Inverse(NamedTuple):
    matrix: Array
    """Without the flat directions."""
    undetermined: Array
    """The variables that move in a flat direction."""
    rank: Array


def diagonal(curvature: Array, is_root: bool) -> Array:
    return jnp.sum(curvature**2, axis=0) if is_root else jnp.abs(jnp.diagonal(curvature))


def invert(curvature: Array, is_root: bool, rows: Array, free: Array) -> Inverse:
    """`Z (Zᵀ H Z)⁻¹ Zᵀ`, where `Z` spans the moves of the `free` variables that keep the `rows`.

    `H` is `curvature`, or if that `is_root` its Gram matrix, whose forming would lose half the
    digits. A singular value decomposition has no derivative where values repeat. So it only gives
    a fixed basis, in which the derivatives are those of a matrix near the identity.
    """
    sizes = lax.stop_gradient(diagonal(curvature, is_root))
    scale = jnp.where(free, lax.rsqrt(jnp.where(sizes > tiny(sizes), sizes, 1.0)), 0.0)
    curvature = weigh(scale[None, :] * (1.0 if is_root else scale[:, None]), curvature)
    rows = weigh(scale[None, :], rows)
    lengths = jnp.sqrt(lax.stop_gradient(diagonal(rows.T, is_root=True)))
    rows /= jnp.maximum(lengths, tiny(rows))[:, None]

    fixed_rows, identity = lax.stop_gradient(rows), jnp.eye(free.size, dtype=scale.dtype)
    across = jnp.linalg.pinv(fixed_rows, rtol=epsilon(scale) ** DEPENDENT)
    along = jnp.where(free[None, :], identity, 0.0) - across @ fixed_rows
    axes, roots, noise = _spectrum(lax.stop_gradient(curvature), is_root, along, identity - along)
    axes, firm = along @ axes, roots > noise
    basis = axes * jnp.where(firm, 1 / roots, 0.0)[None, :]
    if len(rows):
        turn = rows - fixed_rows
        basis -= across @ jnp.linalg.solve(
            jnp.eye(len(rows), dtype=scale.dtype) + turn @ across, turn @ basis
        )

    image = curvature @ basis
    gram = (image if is_root else basis).T @ image
    inverse = basis @ jnp.linalg.solve(identity + (gram - lax.stop_gradient(gram)), basis.T)
    loose = jnp.sum(jnp.where(firm[None, :], 0.0, axes**2), axis=1) > epsilon(scale) ** INVOLVED
    rank = jnp.round(jnp.sum(jnp.where(firm[None, :], axes**2, 0.0)))
    return Inverse(scale[:, None] * inverse * scale[None, :], loose, rank)


def _spectrum(
    curvature: Array, is_root: bool, along: Array, blocked: Array
) -> tuple[Array, Array, Array]:
    """Axes, the roots of their curvatures, and the least that counts. A blocked axis has one."""
    noise = NOISE * epsilon(along) * len(curvature) ** 0.5
    if is_root:
        _, roots, axes = jnp.linalg.svd(join([curvature @ along, blocked]), full_matrices=False)
        return axes.T, roots, noise * roots[0]
    values, axes = jnp.linalg.eigh(along @ curvature @ along + blocked)
    return axes, jnp.sqrt(jnp.maximum(values, 0.0)), jnp.sqrt(noise * jnp.abs(values).max())
