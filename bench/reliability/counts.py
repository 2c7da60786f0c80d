"""Solve a set of CUTEst problems, and count the answers that the judge verifies.

python -m bench.reliability.counts gradient-flow
python -m bench.reliability.counts table3 --options "method=GradientFlow(negative_curvature=False)"
python -m bench.reliability.counts small --disguise units --shared --ipopt
"""

import argparse

import numpy as np

from bench import jobs, tables
from bench.models import cutest, disguises
from bench.peers import ipopt
from bench.reliability.judge import Reference, false_success, verified

COUNTS = """iterations factorizations evaluations curve_steps negative_curvature_steps
    trust_region_steps""".split()


def as_problem(model):
    import jaxip

    return jaxip.Problem(
        model.f,
        model.eq,
        model.ineq,
        (model.lower, model.upper),
        (model.ineq_lower, model.ineq_upper),
    )


def solve(name, size, options, shared, disguise="plain"):
    """Solve one problem, and judge the answer. `options` is the text of `solve`'s keywords."""
    import jaxip
    from bench.reliability import padded
    from jaxip.api.assembly import LARGEST_ALWAYS_DENSE

    reference = Reference(name, size, disguise)
    keywords, x0 = eval(f"dict({options})", dict(vars(jaxip))), reference.model.x0
    small = len(x0) + len(reference.row_lower) <= LARGEST_ALWAYS_DENSE
    if shared and (small or isinstance(keywords.get("linear_solver"), jaxip.Dense)):
        return _judged(reference, padded.solve(reference, x0, **keywords))
    problem = as_problem(disguises.load(name, cutest.jax_ops(), disguise, size))
    return _judged(reference, jaxip.solve(problem, x0, **keywords))


def _judged(reference, solution):
    import jax

    import jaxip

    n, m = len(reference.model.x0), len(reference.row_lower)
    solution = jax.device_get(solution)
    eq, ineq, lower, upper = solution.multipliers
    rows = np.concatenate([[] if eq is None else eq, ineq])
    point = np.asarray(solution.x)[:n], rows[:m], np.asarray(upper - lower)[:n]
    return {
        "problem": reference.model.name,
        "status": jaxip.Status(int(solution.status)).name,
        "success": bool(solution.success),
        "claims_minimum": bool(solution.second_order),
        **reference.judge(*point),
        "curve_steps": int(solution.curve_steps),
        "trust_region_steps": int(solution.trust_region_steps),
        **{field: int(count) for field, count in solution.stats._asdict().items()},
    }


def run(problems, options="", workers=2, shared=False, disguise="plain"):
    work = [(name, size, options, shared, disguise) for name, size in problems.items()]
    return list(jobs.run(solve, work, workers, keep_workers=shared))


def means(results):
    return {name: np.mean([result[name] for result in results]) for name in COUNTS}


def report(results, curvature=True):
    good = [result for result in results if verified(result)]
    iterations = [result["iterations"] for result in results]

    def names(wanted):
        return " ".join(result["problem"] for result in results if wanted(result)) or "none"

    print(f"verified: {len(good)} of {len(results)}")
    print(f"iterations: median {np.median(iterations)}, mean {np.mean(iterations):.1f}")
    print(
        "means of the verified:",
        ", ".join(f"{name} {mean:.2f}" for name, mean in means(good).items()),
    )
    print("false successes:", names(false_success))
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
    parser.add_argument("--disguise", choices=disguises.DISGUISES, default="plain")
    parser.add_argument("--ipopt", action="store_true", help="run Ipopt too")
    arguments = parser.parse_args()
    problems = sets[arguments.set]
    problems = {name: problems[name] for name in arguments.only or problems}
    disguise, workers = arguments.disguise, arguments.workers
    results = run(problems, arguments.options, workers, arguments.shared, disguise)
    report(results, curvature=arguments.set != "large")
    if arguments.ipopt:
        theirs = ipopt.run(problems, disguise, workers)
        good, false = (sum(map(kind, theirs)) for kind in (verified, false_success))
        print(f"Ipopt: {good} verified, {false} false successes")


if __name__ == "__main__":
    main()
