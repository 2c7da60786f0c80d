"""Other solvers on a workload: four from the `casadi` wheel, and SciPy's SLSQP."""

import time

import casadi as ca
import numpy as np
from scipy import optimize

from bench import timing

TOLERANCE = 1e-8
SAMPLE_SECONDS = 0.5
NAMES = ["Ipopt", "fatrop", "Uno", "sqpmethod", "SLSQP"]


def measure(name, symbolic, parameters, repeats=2):
    """Time a peer on each row of `parameters`. The result is the objectives."""
    began = time.perf_counter()
    solve = _solver(name, symbolic(), parameters)
    building = time.perf_counter() - began
    return timing.measure(solve, repeats)._replace(first=building)


def prepare(name, workload, least=1):
    """A call that solves the first instances, and how many. That is enough to give the rate."""
    model, parameters = workload.symbolic(), workload.parameters
    pilot = timing.measure(_solver(name, model, parameters[:1]), repeats=1).warm
    sample = parameters[: max(least, int(SAMPLE_SECONDS / pilot))]
    return _solver(name, model, sample), len(sample)


def rate(name, workload):
    """Seconds per instance, and the objectives of the first ones."""
    solve, count = prepare(name, workload)
    timed = timing.measure(solve, repeats=1)
    return timed.warm / count, timed.result


def _solver(name, model, parameters):
    return _slsqp(model, parameters) if name == "SLSQP" else _looped(name, model, parameters)


def _options(name, model):
    if name == "Ipopt":
        return {"ipopt": {"print_level": 0, "sb": "yes", "tol": TOLERANCE}}
    if name == "Uno":
        return {"uno": {"preset": "ipopt", "logger": "SILENT"}}
    if name == "fatrop":
        return {
            "fatrop": {"print_level": 0, "tol": TOLERANCE},
            "equality": np.equal(model.limits["lbg"], model.limits["ubg"]).tolist(),
        } | (model.stages or {"structure_detection": "none"})
    quiet = dict.fromkeys(["print_iter", "print_header", "print_info", "error_on_fail"], False)
    return dict.fromkeys(["print_header", "print_iteration", "print_status"], False) | {
        "qpsol": "qrqp",
        "qpsol_options": quiet,
        "tol_pr": TOLERANCE,
        "tol_du": TOLERANCE,
    }


def _looped(name, model, parameters):
    """The loop over instances is in C++, so that Python costs the peer nothing."""
    options = {"print_time": False, "error_on_fail": False, **_options(name, model)}
    solver = ca.nlpsol("peer", name.lower(), model.nlp, options).map(len(parameters))
    return lambda: solver(x0=model.x0, p=parameters.T, **model.limits)["f"].full().ravel()


def _slsqp(model, parameters):
    """SLSQP calls back into Python by design. Its derivatives are CasADi's."""
    x, p, f, g = (model.nlp[key] for key in "xpfg")
    lower, upper = np.broadcast_arrays(model.limits["lbg"], model.limits["ubg"])
    bounds = optimize.Bounds(model.limits["lbx"], model.limits["ubx"])
    above, below = g - ca.DM(lower), ca.DM(upper) - g

    def function(expression, shape):
        compiled = ca.Function("value", [x, p], [expression])
        return lambda x, p: compiled(x, p).full().reshape(shape)

    def rows(values, mask):
        return ca.vertcat(*(values[i] for i in np.flatnonzero(mask)))

    sides = (
        (above, np.isfinite(lower) & (lower < upper)),
        (below, np.isfinite(upper) & (lower < upper)),
    )
    kinds = {
        "eq": rows(above, lower == upper),
        "ineq": ca.vertcat(*(rows(*side) for side in sides)),
    }
    constraints = [
        {"type": kind, "fun": function(c, -1), "jac": function(ca.jacobian(c, x), (-1, x.numel()))}
        for kind, c in kinds.items()
    ]
    objective, gradient = function(f, ()), function(ca.gradient(f, x), -1)

    def solve(row):
        return optimize.minimize(
            objective,
            model.x0,
            (row,),
            "SLSQP",
            gradient,
            bounds=bounds,
            constraints=[each | {"args": (row,)} for each in constraints],
            tol=TOLERANCE,
        ).fun

    return lambda: np.array([solve(row) for row in parameters])
