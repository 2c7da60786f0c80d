"""A solve keeps to JAX's checks, its strict modes and its named axes."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxip
from jaxip import Problem, solve, solve_batch
from tests.problems import close

MESH = jax.sharding.Mesh(jax.devices(), "devices")
SPLIT, WHOLE = jax.P("devices"), jax.P()
CLIP = Problem(lambda x, p, gain: jnp.sum((x - gain * p) ** 2), bounds=(None, 1.0))


@contextlib.contextmanager
def strictly():
    promotion = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with promotion[0], promotion[1], jax.checking_leaks():
        yield


def on_a_disc():
    return Problem(
        lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: x[0] - x[1], lambda x, p: x @ x - 9, (0, 5)
    )


def test_a_solve_in_the_strict_modes():
    with strictly():
        solution = solve(on_a_disc(), [1, 0.5], np.array([1.0, 2]))
        assert solution.success and "iterations" in repr(solution) + solution.message
    close(solution.x, 1.5)


def test_a_batchs_gradient_in_the_strict_modes():
    def total(p):
        return solve_batch(on_a_disc(), np.ones(2, np.float32), p, in_axes=(None, 0)).x.sum()

    with strictly():
        close(jax.grad(total)(np.array([[1, 2], [1, 0]], np.float32)), 1, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": jaxip.Curvilinear(), "linear_solver": jaxip.Sparse()},
        {"method": jaxip.PenaltyBarrier(), "hessian": jaxip.LBFGS()},
        {"method": jaxip.ExactPenalty(), "history": True, "max_iter": 9},
        {"method": jaxip.Hybrid(), "hessian": jaxip.SR1(), "smoothing": 0.1},
        {"method": jaxip.TrustRegion(), "linear_solver": jaxip.MatrixFree()},
    ],
    ids=lambda options: type(options["method"]).__name__,
)
def test_every_method_traces_in_the_strict_modes(options):
    with strictly():
        run = jax.jit(lambda p: solve(on_a_disc(), np.ones(2, np.float32), p, **options).x)
        assert "func" in run.lower(np.ones(2, np.float32)).as_text()


def checked_objective(x, p):
    checkify.check(p > 0, "The weight {p} is not positive.", p=p)
    checkify.check(x < 5, "The start is far off, and the answer is not.")
    return (x - p) ** 2


CHECKED = Problem(checked_objective)


def test_a_check_holds_at_the_answer_or_raises():
    close(solve(CHECKED, 9.0, 2.0).x, 2)
    with pytest.raises(checkify.JaxRuntimeError, match="weight -1.0 is not"):
        solve(CHECKED, 9.0, -1.0)
    close(solve_batch(CHECKED, 9.0, np.array([1.0, 2]), in_axes=(None, 0)).x, [1, 2])
    with pytest.raises(ValueError, match="weight -3.0 is not"):
        solve_batch(CHECKED, 9.0, np.array([1.0, -3]), in_axes=(None, 0))


@pytest.mark.parametrize(
    "run",
    [
        jax.vmap(jax.value_and_grad(lambda p: solve(CHECKED, 9.0, p).x)),
        lambda p: (solve_batch(CHECKED, 9.0, p, in_axes=(None, 0)).x,),
    ],
    ids=["vmap of grad", "solve_batch"],
)
def test_checkify_around_a_solve_gets_the_models_errors(run):
    checked = jax.jit(checkify.checkify(run))
    error, (x, *_) = checked(np.array([1.0, 2]))
    assert error.get() is None
    close(x, [1, 2])
    assert "weight -3.0 is not" in checked(np.array([1.0, -3]))[0].get()


def test_a_check_under_a_plain_jit_is_dropped():
    close(jax.jit(lambda p: solve(CHECKED, 9.0, p).x)(2.0), 2)


SPARSE_ON_XLA = {"in_axes": (None, 0, None), "linear_solver": jaxip.Sparse(), "backend": "xla"}


def closing_over(p, gain):
    return Problem(lambda x: jnp.sum((x - jnp.clip(gain, 0, 9) * p) ** 2), bounds=(None, 1 + 0 * p))


@pytest.mark.parametrize(
    "each",
    [
        lambda p, gain: jax.vmap(lambda p: solve(CLIP, 0.0, p, gain).x)(p),
        lambda p, gain: solve(closing_over(p, gain), np.zeros(2)).x,
        lambda p, gain: solve_batch(CLIP, 0.0, p, gain, in_axes=(None, 0, None)).x,
        lambda p, gain: solve_batch(CLIP, np.zeros(40), p, gain, **SPARSE_ON_XLA).x[:, 0],
    ],
    ids=["vmap", "a closure", "solve_batch", "sparse on XLA"],
)
def test_a_gradient_under_shard_map(each):
    sharded = jax.shard_map(each, mesh=MESH, in_specs=(SPLIT, WHOLE), out_specs=SPLIT)
    gradient = jax.jit(jax.grad(lambda *inputs: sharded(*inputs).sum(), (0, 1)))
    by_p, by_gain = gradient(jnp.array([0.1, 0.2, 3, -1]), 2.0)
    close(by_p, [2, 2, 0, 2])
    close(by_gain, -0.7)


def test_a_loop_that_closes_over_a_replicated_value_is_told_to_pass_it():
    def each(p, gain):
        problem = Problem(lambda x: jax.lax.map(lambda a: (a - gain) ** 2, x - p).sum())
        return solve(problem, np.zeros(1)).x

    sharded = jax.shard_map(each, mesh=MESH, in_specs=(SPLIT, WHOLE), out_specs=SPLIT)
    with pytest.raises(ValueError, match="Pass that value in `args`"):
        jax.jit(sharded)(jnp.ones(2), 2.0)


@pytest.mark.parametrize("check_vma", [True, False])
@pytest.mark.parametrize(
    "collective",
    [
        lambda value: jax.lax.psum(value, "devices"),
        jax.jit(lambda value: jax.lax.pmean(value, "devices")),
        lambda value: jax.lax.all_gather(value, "devices"),
        lambda value: jax.lax.ppermute(value, "devices", [(0, 1), (1, 0)]),
    ],
)
def test_a_collective_in_the_model_is_refused(collective, check_vma):
    problem = Problem(lambda x, p: collective((x - p) ** 2).sum())
    specs = {"in_specs": SPLIT, "out_specs": SPLIT, "check_vma": check_vma}
    sharded = jax.shard_map(lambda p: solve(problem, np.zeros(1), p).x, mesh=MESH, **specs)
    with pytest.raises(ValueError, match="collective"):
        jax.jit(sharded)(jnp.array([1.0, 3]))


def test_only_a_collective_across_instances_is_refused():
    def summed(value):
        return jax.lax.psum(value, "parts")

    across = Problem(lambda x, p: summed((x - p) ** 2))
    with pytest.raises(ValueError, match="collective"):
        jax.vmap(lambda p: solve(across, 0.0, p).x, axis_name="parts")(jnp.ones(2))
    within = Problem(lambda x, p: jax.vmap(summed, axis_name="parts")((x - p) ** 2)[0])
    close(solve(within, 0.0, jnp.array([1.0, 3])).x, 2)
