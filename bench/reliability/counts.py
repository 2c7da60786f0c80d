"""Solve a set of CUTEst problems, and count the answers that the judge verifies.

python -m bench.reliability.counts gradient-flow
python -m bench.reliability.counts table3 --options "method=GradientFlow(negative_curvature=False)"
"""

import argparse
import zlib

import numpy as np

from bench import jobs, tables
from bench.models import cutest
from bench.reliability.judge import Reference

MOVE = 0.3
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


def moved_start(name, x0):
    """The start, moved by a seeded normal draw."""
    draw = np.random.default_rng(zlib.crc32(name.encode())).normal(size=len(x0))
    return x0 + MOVE * np.maximum(1, abs(x0)) * draw


def solve(name, size, options, shared):
    """Solve one problem from its own start and a moved one, and judge both answers.

    `options` is the text of `solve`'s keyword arguments.
    """
    import jaxip
    from bench.reliability import padded
    from jaxip.api.assembly import LARGEST_ALWAYS_DENSE

    reference = Reference(name, size)
    keywords, x0 = eval(f"dict({options})", dict(vars(jaxip))), reference.model.x0
    small = len(x0) + len(reference.row_lower) <= LARGEST_ALWAYS_DENSE
    if shared and (small or isinstance(keywords.get("linear_solver"), jaxip.Dense)):
        return _judged(reference, padded.solve(reference, x0, **keywords))
    problem = as_problem(cutest.load(name, cutest.jax_ops(), *size))
    result = _judged(reference, jaxip.solve(problem, x0, **keywords))
    if name in tables.published("gradient-flow"):
        result["moved"] = _judged(
            reference, jaxip.solve(problem, moved_start(name, x0), **keywords)
        )
    return result


def _judged(reference, solution):
    import jaxip

    n, m = len(reference.model.x0), len(reference.row_lower)
    eq, ineq, lower, upper = solution.multipliers
    rows = np.concatenate([[] if eq is None else eq, ineq])
    first, second = reference.judge(
        np.asarray(solution.x)[:n],
        rows[:m],
        np.asarray(upper - lower)[:n],
        n <= LARGEST_CURVATURE_CHECK,
    )
    return {
        "problem": reference.model.name,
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


def run(problems, options="", workers=2, shared=False):
    work = [(name, size, options, shared) for name, size in problems.items()]
    return list(jobs.run(solve, work, workers, keep_workers=shared))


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
    parser.add_argument(
        "--shared", action="store_true", help="share compilations between dense solves"
    )
    arguments = parser.parse_args()
    problems = sets[arguments.set]
    problems = {name: problems[name] for name in arguments.only or problems}
    results = run(problems, arguments.options, arguments.workers, arguments.shared)
    report(results, curvature=arguments.set != "large")


if __name__ == "__main__":
    main()
