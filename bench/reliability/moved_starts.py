"""The gradient-flow set from randomly moved starts, beside Ipopt from the same starts.

python -m bench.reliability.moved_starts
"""

import casadi as ca
import numpy as np

from bench import jobs, tables
from bench.reliability import counts
from bench.reliability.judge import Reference

# Where the defaults do not pass the judge, Ipopt gets the second set too, as in `ipopt.csv`.
OPTION_SETS = [
    {},
    {"bound_relax_factor": 0, "dual_inf_tol": 1e-8, "constr_viol_tol": 1e-8, "compl_inf_tol": 1e-8},
]


def ipopt_verified(name):
    reference = Reference(name)
    model, nlp = reference.model, {"x": reference.x, "f": reference.f, "g": reference.rows}
    for options in OPTION_SETS:
        quiet = {"print_level": 0, "sb": "yes", "max_iter": 1000, **options}
        solver = ca.nlpsol(
            "peer", "ipopt", nlp, {"print_time": False, "show_eval_warnings": False, "ipopt": quiet}
        )
        answer = solver(
            x0=counts.moved_start(name, model.x0),
            lbx=model.lower,
            ubx=model.upper,
            lbg=reference.row_lower,
            ubg=reference.row_upper,
        )
        point = (np.ravel(answer[key]) for key in ("x", "lam_g", "lam_x"))
        if solver.stats()["success"] and reference.judge(*point, curvature=False)[0]:
            return True
    return False


if __name__ == "__main__":
    problems = tables.problem_sets()["gradient-flow"]
    counts.report([result["moved"] for result in counts.run(problems)])
    theirs = sum(jobs.run(ipopt_verified, [(name,) for name in problems], workers=1))
    print(f"Ipopt verified: {theirs} of {len(problems)}")
