"""Implicit derivatives of a solution, from its optimality conditions `F(u, θ) = 0`.

`du = −K⁻¹ ∂F/∂θ dθ`, where `K = ∂F/∂u` is the KKT matrix with the true Hessian. A clearly active
limit pins its variable, and a clearly inactive one drops out. Any other keeps its barrier term,
as all do under smoothing. The rule is written with differentiable operations on the solution
itself, so JAX derives reverse mode and higher orders from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxip.engine import active_set, certificate
from jaxip.engine.driver import Driver, Instance
from jaxip.engine.outcome import Answer, Outcome
from jaxip.jaxutil.arrays import epsilon, join, scalar, select
from jaxip.jaxutil.loops import varying
from jaxip.methods.parts.iterate import Iterate, gap_change, inward
from jaxip.model.hessians.base import Exact, Lagrangian
from jaxip.model.standard import Form, Model
from jaxip.status import Status

DROPPED_ROW = 1e24  # A diagonal that takes a row out of the system.
SOFT_ROW = 0.75  # As a power of the rounding error.

Unknowns = Array  # The primal point, then the multipliers.
Tangents = dict[int, Array]  # By position among an instance's leaves.
Call = Callable[[Callable[[Any], Any], Any], Any]  # Applies a function in the fastest way.


class Anchor(NamedTuple):
    """What stays constant near a solution, in the scaled problem."""

    form: Form
    iterate: Iterate
    pinned: Array
    """The limits that hold their variable."""
    soft: Array
    """The limits that keep a barrier term."""

    @property
    def free(self) -> Array:
        return ~jnp.any(self.pinned, axis=0)


def tangent(
    driver: Driver, call: Call, instance: Instance, outcome: Outcome, tangents: Tangents
) -> Answer:
    """How one instance's answer moves with `tangents`. It does not if the solve failed."""
    solved = outcome.status <= Status.ACCEPTABLE
    leaves, structure = jax.tree.flatten(instance)
    anchor, unknowns = _anchor(driver, instance, outcome)

    def guard(tree: Any) -> Any:
        # Selecting, unlike multiplying by zero, stops a NaN in either direction.
        return select(solved, tree, jax.tree.map(jnp.zeros_like, tree))

    def conditions(unknowns: Unknowns, moving: Tangents) -> tuple[Unknowns, Answer]:
        moved = jax.tree.unflatten(structure, [moving.get(i, a) for i, a in enumerate(leaves)])
        return _conditions(driver, moved, anchor, unknowns)

    point = unknowns, {i: leaves[i] for i in tangents}
    unknowns, moving = select(solved, point, lax.stop_gradient(point))
    tangents = guard(tangents)

    jvp = driver.program.reversible_jvp(conditions, unknowns, moving)
    _, forcing = jvp(lambda moving: conditions(unknowns, moving)[0], (moving,), (tangents,))
    matrix = lax.stop_gradient(instance), anchor, solved, outcome.regular
    # Under `shard_map`, JAX would mistype the constants of these two, unless a `jit` hides them.
    times = jax.jit(lambda v: jvp(lambda u: conditions(u, moving)[0], (unknowns,), (v,))[1])
    solve = jax.jit(lambda right: call(lambda inputs: _solve(driver, *inputs), (*matrix, right)))
    response = lax.custom_linear_solve(times, -forcing, lambda _, b: solve(b), symmetric=True)
    _, moved = jvp(lambda *a: conditions(*a)[1], (unknowns, moving), (response, tangents))
    return guard(moved)


def _anchor(driver: Driver, instance: Instance, outcome: Outcome) -> tuple[Anchor, Unknowns]:
    assert outcome.surroundings is not None
    answer, (gaps, stiffness, scales) = outcome.answer, lax.stop_gradient(outcome.surroundings)
    form = Form.scaled(scales, driver.program.limits(lax.stop_gradient(instance.parameters)))
    active = jnp.isinf(stiffness)
    duals = jnp.where(active, 0.0, stiffness) * gaps
    multipliers = answer.multipliers * scales.objective / scales.rows
    primal = (answer.primal - form.origin) / form.units
    iterate = lax.stop_gradient(Iterate(primal, gaps, multipliers, duals, 0 * duals))
    # A fixed variable follows the limit that pushes on it.
    pushed_up = inward(answer.duals) > 0
    fixed = jnp.stack([pushed_up, ~pushed_up]) & ~form.free[None, :]
    return varying(Anchor(form, iterate, active | fixed, duals > 0)), join([primal, multipliers])


def _conditions(
    driver: Driver, instance: Instance, anchor: Anchor, unknowns: Unknowns
) -> tuple[Unknowns, Answer]:
    """`F(u, θ)` up to a constant, and the answer as a function of `u` and `θ`."""
    base, scales = anchor.iterate, anchor.form.scales
    free_primal, multipliers = jnp.split(unknowns, [base.primal.size])
    units, smoothing = anchor.form.units, instance.settings.smoothing
    limits = driver.program.limits(instance.parameters)
    limits = jnp.where(anchor.pinned | anchor.soft, limits, 0.0) / units[None, :]
    slide = limits - lax.stop_gradient(limits)
    on_limit = base.primal + jnp.sum(jnp.where(anchor.pinned, slide, 0.0), axis=0)
    primal = jnp.where(anchor.free, free_primal, on_limit)

    # A soft limit keeps the product of its gap and its dual in proportion to the smoothing.
    widening = gap_change(primal - base.primal) - jnp.stack([slide[0], -slide[1]])
    duals = base.duals * base.gaps / (base.gaps + jnp.where(anchor.soft, widening, 0.0))
    if smoothing is not None:
        level = jnp.where(smoothing > 0, smoothing, 1.0)
        duals *= level / lax.stop_gradient(level)

    model = Model(driver.program, instance.parameters, anchor.form, driver.solver)
    x = model.variables(primal)
    objective, rows, forces = model.lagrangian(x, scalar(1, x), multipliers)
    forces = join([forces, -multipliers[driver.program.equalities :]])
    stationarity = jnp.where(anchor.free, forces - inward(duals), free_primal)
    answer = Answer(
        primal * units + anchor.form.origin,
        objective / scales.objective,
        multipliers * scales.rows / scales.objective,
        jnp.where(anchor.pinned, gap_change(forces), duals) / (scales.objective * units[None, :]),
    )
    return join([stationarity, model.residual(primal, rows)]), answer


def _solve(
    driver: Driver, instance: Instance, anchor: Anchor, solved: Array, regular: Array, right: Array
) -> Unknowns:
    """With the KKT matrix. Only where that is singular or not a minimum's is it shifted."""
    model = Model(driver.program, instance.parameters, anchor.form, driver.solver_for_derivatives())
    base = anchor.iterate
    one = scalar(1, base.primal)
    source = driver.hessian if isinstance(driver.hessian, Exact) else Exact()
    hessian = source.operator(
        Lagrangian(model, base.primal, one, base.multipliers, anchor.free), None
    )
    stiffness = base._replace(duals=jnp.where(anchor.soft, base.duals, 0.0)).stiffness
    no_rows = jnp.zeros_like(base.multipliers)
    system = model.system(model.linearize(base.primal), hessian, one, stiffness, no_rows)
    system = system._replace(free=anchor.free)
    lost = active_set.lost_rows(anchor.form, system)
    # Rows that nearly depend on each other must not act as if they were apart.
    softness = jnp.where(regular, no_rows, epsilon(one) ** SOFT_ROW)
    system = system._replace(row_diagonal=jnp.where(lost, DROPPED_ROW, softness))
    flat, metric = certificate.allowance(anchor.form, system)
    kkt = system._replace(metric=metric).convexify(flat, solved)
    top, bottom = jnp.split(right, [anchor.iterate.primal.size])
    primal, multipliers = kkt.solve(jnp.where(anchor.free, top, 0.0), bottom, accurately=True)
    return join([jnp.where(anchor.free, primal, top), multipliers])
