"""Families of instances to time, each written once for JAX and once for CasADi."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bench.models import applications, cutest, everyday, networks
from bench.models.symbolic import Symbolic


class Workload(NamedTuple):
    problem: Any
    x0: Any
    parameters: np.ndarray
    """One row per instance."""
    symbolic: Any
    """A function that builds the `Symbolic`."""


def application(name, size, instances, module=applications):
    """A model of `applications` or of `everyday`, as it is typed there."""
    import jaxip

    build = getattr(module, name)
    model = build(applications.jax_ops(), size)
    parameters = model.draw(np.random.default_rng(0), instances)

    def symbolic():
        peer, graph = build(applications.casadi_ops(), size), getattr(model, "graph", "SX")
        x, p = (getattr(ca, graph).sym("v", n) for n in (len(model.x0), parameters.shape[1]))
        eq, ineq = peer.eq(x, p), peer.ineq(x, p)
        rows, equal = ca.vertcat(eq, ineq), np.arange(eq.numel() + ineq.numel()) < eq.numel()
        order, stages = (
            _by_stages(size, x, eq) if name == "quadrotor" else (range(len(equal)), None)
        )
        lower_rows = np.where(equal, 0, -np.inf)[order]
        limits = {"lbx": model.lower, "ubx": model.upper, "lbg": lower_rows, "ubg": 0}
        nlp = {"x": x, "p": p, "f": peer.f(x, p), "g": rows[list(order)]}
        return Symbolic(nlp, model.x0, limits, stages)

    problem = jaxip.Problem(model.f, model.eq, model.ineq, (model.lower, model.upper))
    return Workload(problem, model.x0, parameters, symbolic)


def _by_stages(steps, x, defects):
    """The rows of `applications.shooting` in fatrop's order, and stages of which 0 has no state."""
    states = defects.numel() // steps
    moves, paths = np.arange(defects.numel()).reshape(steps, -1), defects.numel() + np.arange(steps)
    order = np.r_[moves[0], np.c_[moves[1:], paths[:-1]].ravel(), paths[-1]]
    return order.tolist(), {
        "structure_detection": "manual",
        "N": steps,
        "nx": [0] + [states] * steps,
        "nu": [x.numel() // steps - states] * steps + [0],
        "ng": [0] + [1] * steps,
    }


def planned_quadrotor(steps, instances, scheme="rk4"):
    """The same flight, which `OptimalControl` transcribes.

    With `"discrete"` it is the very same problem. With `"rk4"`, the cost is integrated by that too.
    """
    import jax.numpy as jnp

    import jaxip

    typed, hover = applications.quadrotor(applications.jax_ops(), steps), 9.81 / 4
    rest, seconds = np.r_[1.0, np.zeros(9)], 3.0 / steps

    def of_state(s):
        return jnp.sum(s[:3] ** 2) + 0.1 * jnp.sum(s[4:] ** 2)

    def of_thrust(u):
        return 0.1 * jnp.sum((u - hover) ** 2)

    model = {
        "rk4": {
            "dynamics": lambda t, s, u, p: typed.rate(s, u),
            "cost": lambda t, s, u, p: of_state(s) + of_thrust(u),
        },
        "discrete": {
            "dynamics": lambda k, s, u, p: applications.rk4(typed.rate, s, u, seconds),
            "cost": lambda k, s, u, p: seconds * ((k > 0) * of_state(s) + of_thrust(u)),
            "final_cost": lambda s, p: seconds * of_state(s),
        },
    }
    flight = jaxip.OptimalControl(
        **model[scheme],
        steps=steps,
        duration=3.0,
        initial=lambda p: jnp.concatenate([p, rest]),
        path=lambda t, s, u, p: 0.25 - (s[0] + 1.5) ** 2 - s[1] ** 2,
        control_bounds=(0, 5),
        scheme=scheme,
    )
    thrusts, states = np.split(typed.x0.reshape(steps, -1), [4], axis=1)
    start = jaxip.Trajectory(np.vstack([states[:1], states]), thrusts, 3.0)
    return Workload(flight, start, typed.draw(np.random.default_rng(0), instances), None)


def hs71(instances):
    import jaxip

    problem = jaxip.Problem(
        objective=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
        eq=lambda x, p: x @ x - p[1],
        ineq=lambda x, p: p[0] - x.prod(),
        bounds=(1.0, 5.0),
    )
    x0 = np.array([1.0, 5, 5, 1])

    def symbolic():
        x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
        rows = ca.vertcat(ca.dot(x, x) - p[1], p[0] - x[0] * x[1] * x[2] * x[3])
        nlp = {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + x[2], "g": rows}
        return Symbolic(nlp, x0, {"lbx": 1, "ubx": 5, "lbg": [0, -np.inf], "ubg": 0})

    parameters = np.random.default_rng(0).uniform([20, 36], [30, 44], (instances, 2))
    return Workload(problem, x0, parameters, symbolic)


def pendulum(instances):
    """The control example. Its parameters are the first state and the cost weights."""
    import jaxip
    from notebooks.pendulum import PROBLEM, rest

    problem = jaxip.Problem(
        lambda plan, p: PROBLEM.objective(plan, p[:2], p[2:]),
        lambda plan, p: PROBLEM.eq(plan, p[:2], p[2:]),
        bounds=PROBLEM.bounds,
    )
    low, high = [-1.5, -0.5, 4, 0.5], [1.5, 0.5, 8, 1]
    return Workload(
        problem, rest(), np.random.default_rng(0).uniform(low, high, (instances, 4)), None
    )


def unicycle(steps, instances):
    """A unicycle that drives around a disc. The parameter is its first state."""
    import jax.numpy as jnp

    import jaxip

    seconds, fastest, disc, radius = 4 / steps, 1.5, (-1.5, -0.3), 0.5

    # A plan has one row per step: x, y, heading, speed and turn rate.
    def cost(xp, plan):
        return seconds * xp.sum(
            plan[:, 0] ** 2 + plan[:, 1] ** 2 + (plan[:, 3] ** 2 + plan[:, 4] ** 2) / 2
        )

    def defects(xp, plan, first):
        heading, speed = plan[:-1, 2], plan[:-1, 3]
        rates = speed * xp.cos(heading), speed * xp.sin(heading), plan[:-1, 4]
        moves = [plan[1:, k] - plan[:-1, k] - seconds * rate for k, rate in enumerate(rates)]
        return [plan[0, k] - first[k] for k in range(3)] + moves

    def intrusion(plan):
        return radius**2 - (plan[:, 0] - disc[0]) ** 2 - (plan[:, 1] - disc[1]) ** 2

    limit = np.array([np.inf] * 3 + [fastest] * 2)
    problem = jaxip.Problem(
        objective=lambda plan, first: cost(jnp, plan),
        eq=lambda plan, first: defects(jnp, plan, first),
        ineq=lambda plan, first: intrusion(plan),
        bounds=(-limit, limit),
    )
    x0 = np.tile([0, 0.5, 0, 0.75, 0], (steps, 1))
    x0[:, 0] = np.linspace(-3, 0, steps)

    def symbolic():
        plan, first = ca.SX.sym("plan", steps, 5), ca.SX.sym("first", 3)
        *begin, along_x, along_y, turns = defects(ca, plan, first)
        moves, clearance = ca.horzcat(along_x, along_y, turns), intrusion(plan)
        rows, lower_rows = [], []
        for step in range(steps):
            zeros = ca.vertsplit(moves[step, :].T) if step < steps - 1 else []
            zeros += [] if step else begin
            rows += [*zeros, clearance[step]]
            lower_rows += [0] * len(zeros) + [-np.inf]
        nlp = {"x": ca.vec(plan.T), "p": first, "f": cost(ca, plan), "g": ca.vertcat(*rows)}
        upper = np.tile(limit, steps)
        limits = {"lbx": -upper, "ubx": upper, "lbg": lower_rows, "ubg": 0}
        return Symbolic(nlp, x0.ravel(), limits, {"structure_detection": "auto"})

    low, high = [-3.3, 0, -0.3], [-2.7, 0.5, 0.3]
    return Workload(
        problem, x0, np.random.default_rng(0).uniform(low, high, (instances, 3)), symbolic
    )


def power_flow(name, instances=1):
    """A PGLib case. Several instances scale its loads from 0.8 to 1.1 times their own."""
    import jaxip

    grid = networks.read(name)
    levels = np.random.default_rng(0).uniform(0.8, 1.1, instances) if instances > 1 else np.ones(1)
    loads = np.outer(levels, grid.load.ravel())
    data = networks.data(grid)
    functions = (
        lambda x, load, f=f: f(x, data | {"load": load})
        for f in networks.functions(grid, cutest.jax_ops())
    )
    problem = jaxip.Problem(*functions, data["bounds"], data["ineq_bounds"])
    return Workload(problem, networks.flat_start(grid), loads, lambda: networks.symbolic(grid))


BATCHES = {
    "arm": lambda: application("arm", 7, 1024),
    "quadrotor": lambda: application("quadrotor", 30, 32),
    "portfolio": lambda: application("portfolio", 100, 64),
    "hs71": lambda: hs71(8192),
    "unicycle-5": lambda: unicycle(5, 1024),
    "unicycle-20": lambda: unicycle(20, 256),
    "case14": lambda: power_flow("case14_ieee", 256),
}
EVERYDAY = {
    "truss": lambda: application("truss", 4, 256, everyday),
    "logistic": lambda: application("logistic", 30, 64, everyday),
    "neural": lambda: application("neural", 16, 32, everyday),
    "manipulator": lambda: application("manipulator", 30, 32, everyday),
}
SINGLES = {
    "recourse": lambda: application("recourse", 200, 1, everyday),
    "case300": lambda: power_flow("case300_ieee"),
    "case1354": lambda: power_flow("case1354_pegase"),
}
