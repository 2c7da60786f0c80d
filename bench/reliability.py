"""Solve a set of CUTEst problems, and count the answers that the judge verifies.

python -m bench.reliability gradient-flow
python -m bench.reliability table3 --options "method=GradientFlow(negative_curvature=False)"
"""

import argparse

import numpy as np

from bench import cutest, jobs, tables
from bench.judge import Reference

LARGEST_CURVATURE_CHECK = 500  # Variables. The judge's test is dense.


def as_problem(model):
    import jaxip

    return jaxip.Problem(
        model.f,
        model.eq,
        model.ineq,
        (model.lower, model.upper),
        (model.ineq_lower, model.ineq_upper),
    )


def solve(name, size, options):
    """Solve one problem with `options`, the text of `solve`'s keyword arguments, and judge it."""
    import jaxip

    model = cutest.load(name, cutest.jax_ops(), *size)
    keywords = eval(f"dict({options})", dict(vars(jaxip)))
    solution = jaxip.solve(as_problem(model), model.x0, **keywords)
    eq, ineq, lower, upper = map(np.asarray, solution.multipliers)
    first, second = Reference(name, size).judge(
        np.asarray(solution.x),
        np.concatenate([eq, ineq]),
        upper - lower,
        len(model.x0) <= LARGEST_CURVATURE_CHECK,
    )
    return {
        "problem": name,
        "status": jaxip.Status(int(solution.status)).name,
        "success": bool(solution.success),
        "claims_minimum": bool(solution.second_order),
        "first_order": first,
        "second_order": second,
        "objective": float(solution.objective),
        **{field: int(count) for field, count in solution.stats._asdict().items()},
    }


def verified(result):
    return result["success"] and result["first_order"]


def run(problems, options="", workers=2):
    return list(
        jobs.run(solve, [(name, size, options) for name, size in problems.items()], workers)
    )


def report(results, curvature=True):
    good = [result for result in results if verified(result)]
    iterations = [result["iterations"] for result in results]

    def names(wanted):
        return " ".join(result["problem"] for result in results if wanted(result)) or "none"

    print(f"verified: {len(good)} of {len(results)}")
    print(
        f"iterations: median {np.median(iterations)}, mean {np.mean(iterations):.1f},"
        f" mean of the verified {np.mean([result['iterations'] for result in good]):.1f}"
    )
    print("false successes:", names(lambda r: r["success"] and not r["first_order"]))
    if curvature:
        print(f"second order too: {sum(result['second_order'] for result in good)}")
        print("successes at a saddle:", names(lambda r: verified(r) and not r["second_order"]))
        print(
            "false `second_order`:", names(lambda r: r["claims_minimum"] and not r["second_order"])
        )
    print("failures:", *(f"{r['problem']}:{r['status']}" for r in results if not r["success"]))


def main():
    sets = tables.problem_sets()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("set", choices=sets)
    parser.add_argument("--options", default="", help="keyword arguments of jaxip.solve")
    parser.add_argument("--only", nargs="+", help="run just these problems of the set")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    problems = sets[arguments.set]
    problems = {name: problems[name] for name in arguments.only or problems}
    report(run(problems, arguments.options, arguments.workers), curvature=arguments.set != "large")


if __name__ == "__main__":
    main()
