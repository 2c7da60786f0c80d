"""What the choices behind a default buy, by changing one option at a time.

python -m bench.reliability.ablation hybrid --set quarter
python -m bench.reliability.ablation gradient-flow --disguise moved --only "no negative curvature"
"""

import argparse
import functools
from concurrent import futures

import numpy as np

from bench import jobs, tables
from bench.reliability import counts

LARGEST = 32  # Variables and rows. One shared compilation serves them all.
MAX_ITER = 300

# The keywords of `solve`, as text. The first of a group is what the others are compared with.
GROUPS = {
    "gradient-flow": {
        "as it is": "",
        "the curve at every iteration": "method=GradientFlow(always_curve=True)",
        "no negative curvature": "method=GradientFlow(negative_curvature=False)",
        "the pivoted factorisation": "linear_solver=Dense(pivoting=True)",
    },
    "curvilinear": {
        "as it is": "method=Curvilinear()",
        "no negative curvature": "method=Curvilinear(negative_curvature=False)",
    },
    "exact-penalty": {
        "as it is": "method=ExactPenalty()",
        "SR1": "method=ExactPenalty(), hessian=SR1()",
    },
    "hybrid": {
        "as it is": "method=Hybrid()",
        "TrustRegion": "method=TrustRegion()",
        "no second-order correction": "method=Hybrid(second_order_correction=False)",
        "finite differences": "method=Hybrid(), hessian=FiniteDifference()",
        "BFGS": "method=Hybrid(), hessian=BFGS()",
        "SR1": "method=Hybrid(), hessian=SR1()",
        "L-BFGS": "method=Hybrid(), hessian=LBFGS()",
    },
    "penalty-barrier": {
        "as it is": "method=PenaltyBarrier()",
        "primal": "method=PenaltyBarrier(primal=True)",
        "the pivoted factorisation": "method=PenaltyBarrier(), linear_solver=Dense()",
    },
}


def solve_variant(name, options, disguise):
    from bench.reliability import padded

    padded.SIZES[:] = [(LARGEST, LARGEST)]
    return counts.solve(name, (), options, shared=True, disguise=disguise)


def run(group, variant, names, disguise):
    options = f"max_iter={MAX_ITER}, {GROUPS[group][variant]}"
    work = [(name, options, disguise) for name in names]
    return list(jobs.run(solve_variant, work, workers=1, keep_workers=True))


def cells(results, usual):
    """The counts, and the means over the problems that the method as it is verifies too."""
    both = [pair for pair in zip(results, usual, strict=True) if all(map(counts.verified, pair))]
    means, usual_means = map(counts.means, zip(*both, strict=True))
    good = list(filter(counts.verified, results))
    return (
        len(good),
        sum(result["second_order"] for result in good),
        sum(map(counts.false_success, results)),
        np.median([result["iterations"] for result in results]),
        *(f"{mean:.2f} ({mean - usual_means[name]:+.2f})" for name, mean in means.items()),
    )


def main():
    sets = tables.problem_sets()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("--set", choices=sets, default="development")
    parser.add_argument("--disguise", choices=counts.disguises.DISGUISES, default="plain")
    parser.add_argument("--only", nargs="+", help="run just these variants")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    fitting = [row["problem"] for row in tables.read("ipopt") if tables.size(row) <= LARGEST]
    names = [name for name in fitting if name in sets[arguments.set]]
    first, *others = GROUPS[arguments.group]
    variants = [first, *(arguments.only or others)]
    solve = functools.partial(run, arguments.group, names=names, disguise=arguments.disguise)

    heads = "variant", f"verified of {len(names)}", "minima", "false", "median", *counts.COUNTS
    print(*heads, sep=" | ")
    with futures.ThreadPoolExecutor(arguments.workers) as pool:
        for variant, results in zip(variants, pool.map(solve, variants), strict=True):
            print(variant, *cells(results, solve(first)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
