"""The error bars of a fit."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.api import compilation, starts
from jaxip.api.options import read
from jaxip.engine.start import Warm
from jaxip.jaxutil.arrays import PyTree, epsilon, join, scalar, stack, tiny
from jaxip.linalg import restricted
from jaxip.linalg.operators import DenseMatrix, LinearMap
from jaxip.model import derivatives, inputs
from jaxip.model.program import Parameters, Program
from jaxip.model.sparsity.structure import hessian_product
from jaxip.problem import Problem
from jaxip.report import messages
from jaxip.solution import Solution

NEAR = 0.25  # An active limit lies within this power of the rounding error, beside its size.
SAME = 0.25  # And the objective that `args` give lies so near the solution's.
NAMED = 6
BY_SHAPE = "by shape"


class _Found(NamedTuple):
    matrix: Array
    undetermined: Array
    mismatched: Array
    no_freedom: Array
    """No residual is left over to tell the size of the noise."""


def covariance(
    problem: Problem,
    solution: Solution,
    *args: PyTree,
    absolute_sigma: bool = False,
    in_axes: Any = BY_SHAPE,
) -> Array:
    """The covariance of `solution.x`, as an n × n matrix in the order of `ravel_pytree(x)`.

    For `LeastSquares` it is `s² (JᵀJ)⁻¹` along the active constraints. For another problem it is
    the inverse of the Lagrangian's Hessian along them, which suits a negative log-likelihood.

    A parameter that the data do not determine has infinite entries, and an eager call warns of it.
    A failed solve gives NaN. This works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem that was solved.
        solution: Its solution, or a batch of them, which gives a batch of matrices.
        *args: The arguments with which it was solved.
        absolute_sigma: The residuals are already divided by their standard deviations, so leave
            out `s²`, the sum of their squares per degree of freedom.
        in_axes: For a batch, the axis of each of `args`, or `None` where the instances share it. By
            default, an array is batched if it is as long as the batch.

    Example:
        >>> fit, data = jaxip.LeastSquares(lambda mean, y: y - mean), jnp.array([1.0, 2, 3])
        >>> print(jaxip.covariance(fit, jaxip.solve(fit, 0.0, data), data).round(3))
        [[0.333]]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a jaxip.Solution, not {type(solution).__name__}.")
    found = _of_each(problem, _Covariance(bool(absolute_sigma)), solution, args, in_axes)
    if messages.has_value(found.mismatched):
        _complain(jax.tree.map(np.asarray, found), solution)
    return found.matrix


def _of_each(
    problem: Problem, body: "_Covariance", solution: Solution, args: tuple, in_axes: Any
) -> _Found:
    if not np.ndim(solution.status):
        return compilation.run(problem, body, solution, args, read()[0])
    size = len(solution.status)
    if in_axes is BY_SHAPE:
        axes = jax.tree.map(lambda a: 0 if np.shape(a)[:1] == (size,) else None, args)
    else:
        axes = inputs.batch_axes(in_axes, args, f"each of the {len(args)} arguments")
    leaves, structure = cast(tuple[list, Any], jax.tree.flatten((solution, args)))
    places = structure.flatten_up_to((jax.tree.map(lambda _: 0, solution), axes))
    mapped = [i for i, leaf in enumerate(leaves) if places[i] is not None and inputs.is_array(leaf)]

    def one(*parts: Array) -> _Found:
        given = dict(zip(mapped, parts, strict=True))
        single, own = structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves))
        return _of_each(problem, body, single, own, BY_SHAPE)

    return jax.vmap(one, [places[i] for i in mapped])(*(leaves[i] for i in mapped))


def _complain(found: _Found, solution: Solution) -> None:
    if found.mismatched.any():
        raise ValueError(
            "`args` do not give the solution's objective. Pass those with which it was solved, and "
            "for a batch say with `in_axes` which of them the instances share."
        )
    axes = tuple(range(found.no_freedom.ndim))
    shapes = jax.tree.map(lambda a: np.empty(a.shape[len(axes) :]), solution.multipliers.lower)
    positions = np.flatnonzero(found.undetermined.any(axes))
    names = [messages.entry_name({"x": shapes}, position) for position in positions[:NAMED]]
    where = f" in {found.undetermined.any(-1).sum()} instances" if axes else ""
    if names:
        cause = "There are no more residuals than parameters. " if found.no_freedom.any() else ""
        warnings.warn(
            f"{cause}The data do not determine the variance of {', '.join(names)}"
            f"{' and others' if len(positions) > NAMED else ''}{where}, so it is infinite.",
            stacklevel=3,
        )


@dataclasses.dataclass(frozen=True)
class _Covariance:
    """The function to compile."""

    absolute_sigma: bool

    def __call__(
        self, problem: compilation.Traceable, layout: compilation.Layout, arrays: compilation.Arrays
    ) -> _Found:
        program, parameters, (x, warm) = compilation.trace(problem, layout, arrays)
        assert warm is not None and arrays.warm is not None
        starts.check(arrays.warm, program)
        solved, is_fit = arrays.warm.success, program.residuals is not None
        value, curvature, observations = _curvature(program, parameters, x, warm.multipliers)
        rows, products = derivatives.jacobian(
            functools.partial(program.rows, parameters), x, program.rows.mode
        )
        jacobian = DenseMatrix.of(products).entries
        stiffness = restricted.diagonal(curvature, is_fit)
        held = _active(program, parameters, x, rows, jacobian, stiffness, warm)
        # Nothing of a failed instance may reach a derivative.
        curvature = jnp.where(solved, curvature, 0.0)
        jacobian = jnp.where(solved & held[x.size :, None], jacobian, 0.0)
        matrix, undetermined, rank = restricted.invert(curvature, is_fit, jacobian, ~held[: x.size])

        freedom = observations - rank
        no_freedom = solved & is_fit & (freedom <= 0)
        if is_fit and not self.absolute_sigma:
            undetermined |= no_freedom & (jnp.diagonal(matrix) > 0)
            matrix *= 2 * jnp.where(solved, value, 0.0) / jnp.maximum(freedom, 1)
        # An objective near zero is known only beside its terms.
        terms = jnp.sum(stiffness * x**2) + 1 / warm.objective_scale
        size = jnp.abs(value) + jnp.sqrt(epsilon(x)) * terms
        mismatched = solved & ~(jnp.abs(value - arrays.warm.objective) <= epsilon(x) ** SAME * size)
        matrix = jnp.where(undetermined[:, None] | undetermined[None, :], jnp.inf, matrix)
        matrix = jnp.where(solved & ~mismatched, matrix, jnp.nan)
        return _Found(matrix, solved & undetermined, mismatched, no_freedom)


def _curvature(
    program: Program, parameters: Parameters, x: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """The objective, the residuals' Jacobian or else the Lagrangian's Hessian, and their number.

    A residual that is zero and has no slope is masked, and does not count.
    """
    if program.residuals is None:
        product = functools.partial(
            hessian_product, program, parameters=parameters, x=x, multipliers=multipliers
        )
        hessian = LinearMap((x.size, x.size), x.dtype, product, product, symmetric=True)
        return program.objective(parameters, x), DenseMatrix.of(hessian).entries, scalar(0, x)
    residuals, products = derivatives.jacobian(
        functools.partial(program.residuals, parameters), x, program.objective.mode
    )
    slopes = DenseMatrix.of(products).entries
    counted = (residuals != 0) | jnp.any(slopes != 0, axis=1)
    return jnp.sum(residuals**2) / 2, slopes, jnp.sum(counted, dtype=x.dtype)


def _active(
    program: Program,
    parameters: Parameters,
    x: Array,
    rows: Array,
    jacobian: Array,
    stiffness: Array,
    warm: Warm,
) -> Array:
    """The variables, then the rows, that would pass a limit close by if it were taken away."""
    limits = join([program.limits(parameters)[:, : x.size], program.row_limits(parameters)], 1)
    values, sizes = (
        join([x, rows]),
        jnp.maximum(jnp.abs(x), jnp.where(warm.units > 0, warm.units, 1)),
    )
    sizes = join([sizes, jnp.abs(jacobian) @ sizes])
    compliance = 1 / jnp.maximum(stiffness, tiny(x))
    compliance = join([compliance, jacobian**2 @ compliance])
    gaps = stack([values - limits[0], limits[1] - values])
    duals = join([warm.duals, stack([-warm.multipliers, warm.multipliers])], 1)
    touching = (gaps <= duals * compliance[None, :]) & (gaps <= epsilon(x) ** NEAR * sizes[None, :])
    return jnp.any(touching, axis=0) | (limits[0] == limits[1])
