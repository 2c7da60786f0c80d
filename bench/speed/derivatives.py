"""Check derivatives against finite differences, and measure their cost and warm starts.

python -m bench.speed.derivatives accuracy
python -m bench.speed.derivatives cost
"""

import sys
import time

import numpy as np

from bench import jobs, tables, timing
from bench.models import cutest, workloads

PROBLEMS = 30
TIGHT = 1e-11
STEP = 1e-5
ALLOWED = 1e-4


def compare(name):
    """The relative errors of both modes, with a linear term and a shift of the row limits added."""
    import jax
    import jax.numpy as jnp

    import jaxip

    model = cutest.load(name, cutest.jax_ops())
    rng, equalities = np.random.default_rng(0), model.is_equality.sum()
    tilt, shift = rng.normal(size=len(model.x0)), rng.normal(size=len(model.is_equality))
    on_eq, on_ineq = shift[:equalities], shift[equalities:]
    problem = jaxip.Problem(
        lambda x, p: model.f(x) + p[0] * tilt @ x,
        lambda x, p: model.eq(x) - p[1] * on_eq,
        lambda x, p: model.ineq(x),
        (model.lower, model.upper),
        lambda p: (model.ineq_lower + p[1] * on_ineq, model.ineq_upper + p[1] * on_ineq),
    )

    @jax.jit
    def derivatives(p):
        def answer(p):
            solution = jaxip.solve(problem, model.x0, p, tol=TIGHT)
            return jnp.append(solution.x, solution.objective), solution

        value, push, solution = jax.linearize(answer, p, has_aux=True)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(2))
        (reverse,) = jax.vmap(jax.linear_transpose(push, p))(jnp.eye(value.size))
        return value, forward, reverse, solution

    _, *modes, solution = derivatives(np.zeros(2))
    if not solution.regular:
        return {"problem": name, "regular": False}
    changes = [derivatives(step)[0] - derivatives(-step)[0] for step in STEP * np.eye(2)]
    differences = np.stack(changes, 1) / (2 * STEP)
    errors = [
        float(np.linalg.norm(mode - differences) / np.linalg.norm(differences)) for mode in modes
    ]
    return {"problem": name, "regular": True, "forward": errors[0], "reverse": errors[1]}


def accuracy():
    """The first Hock-Schittkowski problems of the gradient-flow set whose solution is regular."""
    names = [name for name in tables.published("gradient-flow") if name.startswith("HS")]
    checked = []
    for result in jobs.run(compare, [(name,) for name in names], workers=1):
        print(result, flush=True)
        checked += [result] * result["regular"]
        if len(checked) == PROBLEMS:
            break
    errors = np.array([max(result["forward"], result["reverse"]) for result in checked])
    print(
        f"{np.sum(errors <= ALLOWED)} of {len(errors)} within {ALLOWED}; worst {errors.max():.1e}"
    )


def cost():
    jobs.pin_to_one_core()
    import jax

    import jaxip

    jax.config.update("jax_enable_x64", True)

    def report(name, problem, x0, parameters, _):
        def total(parameters):
            batch = jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0))
            return sum((leaf**2).sum() for leaf in jax.tree.leaves(batch.x)), batch

        value, both = jax.jit(total), jax.jit(jax.value_and_grad(total, has_aux=True))
        alone, together = (timing.measure(lambda f=f: f(parameters), 9) for f in (value, both))
        print(f"{name}: value and gradient take {together.warm / alone.warm:.2f} times the solve")
        cold = value(1.01 * parameters)[1]
        warm = jaxip.solve_batch(problem, alone.result[1], 1.01 * parameters)
        print(
            f"  after a 1% change: {warm.stats.iterations.mean():.2f} iterations warm, "
            f"{cold.stats.iterations.mean():.2f} cold; {warm.message}"
        )

    report("HS71", *workloads.hs71(8192))
    report("pendulum", *workloads.pendulum(256))

    problem, x0, parameters, _ = workloads.hs71(64)
    plain = lambda p: jaxip.solve(problem, x0, p).objective  # noqa: E731
    seconds = []
    for function, p in (
        (plain, parameters[0]),
        (jax.grad(lambda p: jax.vmap(plain)(p).sum()), parameters),
    ):
        began = time.perf_counter()
        jax.jit(function).lower(p).compile()
        seconds.append(time.perf_counter() - began)
    print(f"grad of vmap of solve compiles in {seconds[1] / seconds[0]:.1f} times solve's time")


if __name__ == "__main__":
    {"accuracy": accuracy, "cost": cost}[sys.argv[1]]()
