"""Ipopt on CUTEst, under the same judge as jaxip.

python -m bench.peers.ipopt   # rewrites bench/data/ipopt.csv
"""

import casadi as ca
import numpy as np

from bench import jobs, tables
from bench.reliability.judge import Reference, verified

QUIET = {"print_level": 0, "sb": "yes", "max_iter": 1000}
# Where the defaults do not pass the judge, Ipopt gets a second try with these.
STRICT = {
    "bound_relax_factor": 0,
    "dual_inf_tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-8,
}


def _attempt(reference, options):
    model, nlp = reference.model, {"x": reference.x, "f": reference.f, "g": reference.rows}
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": QUIET | options}
    solver = ca.nlpsol("peer", "ipopt", nlp, quiet)
    answer = solver(
        x0=model.x0,
        lbx=model.lower,
        ubx=model.upper,
        lbg=reference.row_lower,
        ubg=reference.row_upper,
    )
    stats = solver.stats()
    return {
        "problem": model.name,
        "status": stats["return_status"],
        "success": stats["success"],
        "iterations": stats.get("iter_count", 0),
        **reference.judge(*(np.ravel(answer[key]) for key in ("x", "lam_g", "lam_x"))),
    }


def ipopt(name, disguise):
    reference = Reference(name, (), disguise)
    usual = _attempt(reference, {})
    if verified(usual):
        return usual
    strict = _attempt(reference, STRICT)
    return strict if verified(strict) else usual


def run(names, disguise="plain", workers=2):
    return list(jobs.run(ipopt, [(name, disguise) for name in names], workers, peer=True))


def main():
    rows = tables.read("ipopt")
    for row, result in zip(rows, run(row["problem"] for row in rows), strict=True):
        row.update(
            status=result["status"],
            iterations=result["iterations"],
            objective=f"{result['objective']:.10g}",
            first_order=int(verified(result)),
            second_order=int(verified(result) and result["second_order"]),
        )
    tables.write("ipopt", rows)


if __name__ == "__main__":
    main()
