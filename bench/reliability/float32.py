"""The gradient-flow set in float32, under `jit` with x64 off, beside its float64 results.

python -m bench.reliability.float32
"""

import sys

from bench import jobs, tables
from bench.models import cutest
from bench.reliability import counts

AGREEMENT = 1e-3  # Relative, or absolute below 1.


def solve_in_float32(name):
    import jax

    import jaxip

    with jax.enable_x64(False):
        model = cutest.load(name, cutest.jax_ops())
        problem = counts.as_problem(model)
        solution = jax.jit(lambda x0: jaxip.solve(problem, x0))(model.x0.astype("float32"))
        status = jaxip.Status(int(solution.status)).name
        return status, bool(solution.success), float(solution.objective)


def main(workers=2):
    problems = tables.problem_sets()["gradient-flow"]
    singles = list(jobs.run(solve_in_float32, [(name,) for name in problems], workers))
    doubles, failed, apart = counts.run(problems, workers=workers), [], []
    for (status, success, objective), double in zip(singles, doubles, strict=True):
        if not success:
            failed.append(f"{double['problem']}:{status}")
        elif abs(objective - double["objective"]) > AGREEMENT * max(1, abs(double["objective"])):
            apart.append(f"{double['problem']}:{objective:.6g}/{double['objective']:.6g}")
    print(f"succeed and agree: {len(problems) - len(failed) - len(apart)} of {len(problems)}")
    print("succeed with another objective:", *apart)
    print("fail:", *failed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
