"""Eager, jitted and batched solves agree."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, Status, solve, solve_batch
from jaxip.engine.settings import Settings
from tests.problems import (
    HS71,
    HS71_P,
    HS71_START,
    INFEASIBLE,
    PLANE,
    SADDLE,
    SYMMETRIC,
    close,
    hs71_sweep,
)

# Newton's step overshoots from afar, so distant starts backtrack.
HYPERBOLA = Problem(lambda x, centre: jnp.sqrt(1 + (x - centre) ** 2))


def sweep(many_p, **options):
    return solve_batch(HS71, HS71_START, many_p, in_axes=(None, 0), **options)


def assert_same(batch, singles):
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *singles)
    chex.assert_trees_all_equal((batch.status, batch.stats), (stacked.status, stacked.stats))
    chex.assert_trees_all_close(
        (batch.x, batch.objective, batch.multipliers),
        (stacked.x, stacked.objective, stacked.multipliers),
        atol=1e-7,
    )


def test_eager_jitted_and_batched_agree():
    many_p = hs71_sweep(700)  # More than fit the slots at once.
    singles = [solve(HS71, HS71_START, p) for p in many_p]
    assert_same(sweep(many_p), singles)
    with jax.numpy_rank_promotion("raise"):
        assert_same(jax.jit(jax.vmap(lambda p: solve(HS71, HS71_START, p)))(many_p), singles)
    assert sweep(many_p).message == "700 instances: 700 SUCCESS"


def test_rare_branches_in_a_batch_agree_with_single_solves():
    instances, starts = [SYMMETRIC, SADDLE, INFEASIBLE], np.array([[1.0, 1.1], [0, 0], [0, 0]])
    data = jax.tree.map(lambda *leaves: np.stack(leaves, -1), *instances)
    batch = solve_batch(PLANE, starts, data, in_axes=(0, -1))
    singles = [solve(PLANE, *pair) for pair in zip(starts, instances, strict=True)]
    close(batch.x, [single.x for single in singles])
    assert batch.status.tolist() == [single.status for single in singles]


@pytest.mark.parametrize("share", [0.01, 0.2])
def test_slow_instances_among_quick_ones_get_their_own_answers(share):
    rng = np.random.default_rng(0)
    hard = (rng.random(3000) < share) & (np.arange(3000) > 500)
    centres = rng.random(hard.size)
    starts = centres + np.where(hard, 30.0, 0.1)
    batch = solve_batch(HYPERBOLA, starts, centres)
    stats = batch.stats
    assert batch.success.all() and ((stats.evaluations > stats.iterations + 1) == hard).all()
    close(batch.x, centres)


def test_one_bad_instance_leaves_the_rest_alone():
    problem = Problem(lambda x, p, word: x**2, ineq=lambda x, p, word: [p - x, x - 1])
    batch = solve_batch(problem, np.zeros(4), np.array([-1, 0.5, 2, np.nan]), "static")
    assert batch.status.tolist() == [
        Status.SUCCESS,
        Status.SUCCESS,
        Status.INFEASIBLE,
        Status.NON_FINITE,
    ]
    close(batch.x[:2], [0, 0.5])
    assert np.isfinite(batch.x).all()
    assert repr(batch) == "Solution(4 instances: 2 SUCCESS, 1 INFEASIBLE, 1 NON_FINITE)"
    assert batch.message.endswith("1 NON_FINITE; 1 had a second try")


def test_an_empty_batch():
    assert sweep(np.zeros((0, 2))).x.shape == (0, 4)


@pytest.mark.parametrize(
    "in_axes, words",
    [
        (0, "one size"),
        (None, "one size"),
        ((None, 2), r"axis 2 of args\[0\]"),
        ((0, 0, 0), "an entry for"),
    ],
)
def test_bad_axes_are_named(in_axes, words):
    with pytest.raises(ValueError, match=f"`in_axes`.*{words}"):
        solve_batch(HS71, HS71_START, hs71_sweep(3), in_axes=in_axes)


def test_a_batch_lowers_for_cuda_without_a_host_callback():
    exported = jax.export.export(jax.jit(lambda p: sweep(p).x), platforms=["cuda"])(hs71_sweep(64))
    assert "while" in exported.mlir_module()
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_solve_runs_under_shard_map():
    mesh, rows = jax.sharding.Mesh(jax.devices(), "devices"), jax.P("devices")
    sharded = jax.shard_map(
        lambda p: solve(HS71, HS71_START, p[0]).x[None], mesh=mesh, in_specs=rows, out_specs=rows
    )
    many_p = hs71_sweep(len(jax.devices()))
    close(jax.jit(sharded)(many_p), [solve(HS71, HS71_START, p).x for p in many_p])


def test_a_traced_option_out_of_range_is_a_status():
    @jax.jit
    def solve_with(options):
        return solve(HS71, HS71_START, HS71_P, **options)

    usual = {"tol": 1e-6, "max_iter": 50.0, "smoothing": 0.0}
    assert solve_with(usual).status == Status.SUCCESS
    assert solve_with(usual | {"max_iter": np.inf}).status == Status.SUCCESS
    out_of_range = [(name, value) for name in usual for value in (-0.5, np.nan)]
    for name, value in [*out_of_range, ("tol", np.inf), ("smoothing", np.inf)]:
        solution = solve_with(usual | {name: value})
        assert solution.status == Status.INVALID_PROBLEM, (name, value)
        assert f"`{name}`" in solution.message


@pytest.mark.parametrize(
    "given, kept", [(7, 7), (2**31, 2**31 - 1), (2**32, 2**31 - 1), (-(2**32), -(2**32))]
)
def test_a_traced_iteration_limit_does_not_wrap_around(given, kept):
    assert jax.jit(lambda n: Settings(None, n, None).typed(np.dtype(float)).max_iter)(given) == kept


def test_nested_maps_in_a_scan_make_one_batch_and_have_a_gradient():
    problem = Problem(lambda x, a, b: (x - a * b) ** 2, bounds=lambda a, b: (None, 2 * b))
    factors = np.array([0.5, 1, 3])

    def total(scales):
        one = jax.vmap(lambda a, b: solve(problem, 0.0, a, b).x, (0, None))
        grid = jax.vmap(one, (None, 0))
        return jax.lax.scan(lambda kept, b: (kept + grid(factors, b).sum(), None), 0.0, scales)[0]

    scales = np.array([[1.0, 2], [3, 4]])
    assert "sizes=(2, 3)" in str(jax.make_jaxpr(total)(scales))
    value, slopes = jax.jit(jax.value_and_grad(total))(scales)
    close(value, 35)
    close(slopes, 3.5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_is_one_call_of_machine_code(dtype):
    problem = Problem(lambda x, p: x**2, bounds=lambda p: (p, None))
    solver = jax.jit(jax.vmap(lambda p: solve(problem, dtype(0), p).x))
    text = solver.lower(np.ones(9, dtype)).as_text()
    assert text.count("custom_call @jaxip") == 1 and "while" not in text
