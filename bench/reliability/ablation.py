"""What each part and each paper's idea buys, by changing one thing at a time.

python -m bench.reliability.ablation parts        # of the default, on small development problems
python -m bench.reliability.ablation flow moved   # the others, on the gradient-flow paper's set
"""

import argparse
import functools
import pkgutil
from concurrent import futures
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from bench import jobs, tables
from bench.reliability import counts

LARGEST = 14  # Variables and rows, in the development set
LARGEST_PUBLISHED = 32  # and in a paper's. One shared compilation serves them all.


def _never_restore(state, local, iterate, infeasible):
    return state, infeasible & False


def _one(like, *_):
    return 0 * like + 1


def _straight(flow, parameter):
    """The chord to the point at which the search along the curve begins."""
    import jax.numpy as jnp

    end = jnp.where(flow.lowest > 0, 1 / flow.lowest, parameter)
    time = -jnp.log1p(-jnp.minimum(flow.lowest * end, 1.0)) / flow.lowest
    return parameter / end * flow.at_time(jnp.where(flow.lowest == 0, end, time))


def _with(path, **changes):
    """What is at `path` in the package, with some keyword arguments changed."""

    def replacement():
        original = pkgutil.resolve_name(f"jaxip.{path}")
        return lambda *inputs, **named: original(*inputs, **named | changes)

    return {path: Late(replacement)}


class Late(NamedTuple):
    """A replacement that can be made only once the package is imported."""

    make: Any


FLOW, PARTS_OF = "methods.gradient_flow", "methods.parts"
NO_CURVATURE = {f"{FLOW}.NEAR_FEASIBLE": -1.0, "engine.stopping.MAX_ESCAPES": 0}
# Per variant: the options of `solve`, and what to replace in the package.
GROUPS = {
    "parts": {
        f"without {name}": ("", changes)
        for name, changes in {
            "nothing": {},
            "restoration": {"engine.restoration.switch": _never_restore},
            "scaling": {"model.scaling._power_of_two": _one},
            "non-monotone acceptance": {f"{FLOW}.MEMORY": 0.0},
            "leaps": {f"{PARTS_OF}.watchdog.LONGEST_LEAP": 0.0},
            "restarts": {
                "engine.stopping.MAX_RESTARTS": 0,
                "engine.progress.ASTRAY_PATIENCE": 10**6,
            },
            "stabilised rows": {f"{PARTS_OF}.newton.SOFTNESS": 0.0},
            "raising a jammed barrier": {f"{PARTS_OF}.barrier.JAMMED_STEP": 0.0},
            "the first least-squares multipliers": _with(
                "engine.driver.State", estimate_multipliers=np.False_
            ),
            "the later ones": {f"{FLOW}.SHORT_STEP": 0.0},
            "iterative refinement": {"linalg.kkt.MAX_REFINEMENTS": 1},
            "slack resets": {f"{PARTS_OF}.flow_search.reset_slacks": lambda model, point: point},
            "the cap on the violation": {f"{PARTS_OF}.merit.LEAST_VIOLATION_CAP": np.inf},
            "the cap on the step": {f"{PARTS_OF}.flow_search.LONGEST_STRIDE": np.inf},
            "the left-over violation": {f"{PARTS_OF}.newton.RUNNING_OFF": np.inf},
            "negative curvature": NO_CURVATURE,
        }.items()
    },
    "flow": {
        "as it is": ("", {}),
        "a straight line": ("", {"linalg.flow.Flow.at": _straight}),
        "monotone": ("", {f"{FLOW}.MEMORY": 0.0}),
        "no negative curvature": ("", NO_CURVATURE),
        "negative curvature wherever found": (
            "",
            {f"{FLOW}.NEAR_FEASIBLE": np.inf, f"{FLOW}.CURVATURE_GAIN": 0.0},
        ),
        "the published barrier rule": (
            "",
            _with(f"{PARTS_OF}.barrier.per_limit", as_published=True),
        ),
    },
    "curvilinear": {
        name: ("method=Curvilinear()", changes)
        for name, changes in {
            "as it is": {},
            "GradientFlow's barrier rule": _with(
                f"{PARTS_OF}.barrier.per_limit", as_published=False
            ),
            "no slack resets": {"methods.curvilinear.reset_slacks": lambda model, point: point},
        }.items()
    },
    "exact-penalty": {
        name: ("method=ExactPenalty()", changes)
        for name, changes in {
            "as it is": {},
            "the published η": {"methods.exact_penalty.CENTRED": 1000.0},
            "no estimates after short steps": {"methods.exact_penalty.SHORT_STEP": 0.0},
            "no scaling down of BFGS": {"model.hessians.quasi_newton.BFGS.least_sizing": 1.0},
        }.items()
    },
    "hybrid": {
        "TrustRegion": ("method=TrustRegion()", {}),
        **{
            f"Hybrid, hessian={hessian}": (f"method=Hybrid(), hessian={hessian}", {})
            for hessian in ("None", "FiniteDifference()", "BFGS()", "SR1()", "LBFGS()")
        },
    },
    "penalty-barrier": {
        f"primal={primal}": (f"method=PenaltyBarrier(primal={primal})", {})
        for primal in (False, True)
    },
}


@functools.cache
def _apply(group, variant):
    """Each variant has a worker of its own, so nothing compiled for another is reused."""
    from bench.reliability import padded

    if group != "parts":
        padded.SIZES[:] = [(LARGEST_PUBLISHED, LARGEST_PUBLISHED)]
    for target, replacement in GROUPS[group][variant][1].items():
        replacement = replacement.make() if isinstance(replacement, Late) else replacement
        mock.patch(f"jaxip.{target}", replacement).start()


def solve_variant(name, group, variant, disguise):
    _apply(group, variant)
    return counts.solve(name, (), GROUPS[group][variant][0], shared=True, disguise=disguise)


def problems(group):
    rows = tables.read("ipopt")
    if group == "parts":
        return [row["problem"] for row in rows if tables.size(row) <= LARGEST]
    published = tables.published("exact-penalty" if group == "exact-penalty" else "gradient-flow")
    fitting = (row for row in rows if tables.size(row) <= LARGEST_PUBLISHED)
    return [row["problem"] for row in fitting if row["problem"] in published]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("starts", nargs="?", choices=["plain", "moved"], default="plain")
    parser.add_argument("--only", nargs="+", help="run just these variants")
    arguments = parser.parse_args()
    names = problems(arguments.group)

    def row(variant):
        work = [(name, arguments.group, variant, arguments.starts) for name in names]
        results = list(jobs.run(solve_variant, work, workers=1, keep_workers=True))
        good = list(filter(counts.verified, results))
        found = len(good), sum(map(counts.false_success, results))
        median = np.median([result["iterations"] for result in results])
        return variant, *found, median, *(f"{mean:.2f}" for mean in counts.means(good).values())

    print("variant", f"verified of {len(names)}", "false", "median", *counts.COUNTS, sep=" | ")
    with futures.ThreadPoolExecutor(2) as pool:
        for cells in pool.map(row, arguments.only or GROUPS[arguments.group]):
            print(*cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
