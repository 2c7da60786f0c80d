"""The benchmarks' models, solved for drawn parameters. `workloads` itself needs CasADi."""

import jax
import numpy as np

from bench.models import applications
from jaxip import Problem, solve_batch


def sweep(build, size, instances):
    model = build(applications.jax_ops(), size)
    problem = Problem(model.f, model.eq, model.ineq, (model.lower, model.upper))
    parameters = model.draw(np.random.default_rng(0), instances)
    with jax.numpy_rank_promotion("allow"):
        return solve_batch(problem, model.x0, parameters, in_axes=(None, 0))
