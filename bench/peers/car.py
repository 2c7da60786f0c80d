"""The car of `notebooks/car.py` for fatrop and Ipopt, each started from its last plan, shifted."""

import tempfile
from contextlib import chdir

import casadi as ca
import numpy as np

from bench.peers.solvers import TOLERANCE
from notebooks import car

STATES, CONTROLS = 4, 2
# The best of the settings that `python -m bench.speed.tick --tune` tries.
BARRIERS = {"fatrop": 1e-3, "Ipopt": 1e-6}
COMPILED = {
    "jit": True,
    "jit_cleanup": False,  # Its folder is temporary.
    "compiler": "shell",
    "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
}


def _step(state, control):
    """The state and the cost after one step of RK4."""

    def rates(state):
        parts = ca.vertsplit(state[:STATES]), ca.vertsplit(control)
        return ca.vertcat(*car.motion(*parts, xp=ca), car.running_cost(*parts, car.WEIGHTS))

    start, slopes = ca.vertcat(state, 0), []
    for node in 0, 0.5, 0.5, 1:
        slopes.append(rates(start + node * car.TICK * slopes[-1] if node else start))
    end = start + car.TICK / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return end[:STATES], end[STATES]


class Transcription:
    """Variables and rows, stage by stage. fatrop needs the last control to be part of the state."""

    def __init__(self, staged):
        given, cost = ca.SX.sym("given", STATES + CONTROLS), 0
        self.variables, self.rows = {}, {}  # By name and stage: the values, and their limits.
        width = STATES + CONTROLS * staged
        states = [ca.SX.sym("state", width) for _ in range(car.STEPS + 1)]
        last = given[STATES:]
        for k, whole in enumerate(states):
            state, last = whole[:STATES], whole[STATES:] if staged else last
            self.variables["state", k] = whole, -np.inf, np.inf
            control = ca.SX.sym("control", CONTROLS)
            rows = car.limits(ca.vertsplit(state), ca.vertsplit(control), xp=ca)
            if k < car.STEPS:
                self.variables["control", k] = control, -car.MOST_CONTROL, car.MOST_CONTROL
                end, running = _step(state, control)
                self.rows["dynamics", k] = states[k + 1] - ca.vertcat(end, control)[:width], 0, 0
                self.rows["rate", k] = control - last, -car.MOST_CHANGE, car.MOST_CHANGE
                cost += running + self._soften("grip", k, rows["grip"])
            if k:
                cost += self._soften("road", k, ca.vertcat(*rows["road"]))
            else:
                self.rows["initial", k] = whole - given[:width], 0, 0
            last = control
        cost += car.final_cost(ca.vertsplit(state))
        (x, lbx, ubx), (g, lbg, ubg) = map(_joined, (self.variables, self.rows))
        self.nlp = {"x": x, "p": given, "f": cost, "g": g}
        self.limits = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self.places = _places(self.variables)

    def _soften(self, name, k, rows):
        violation = ca.SX.sym(name, rows.numel())
        self.variables[name, k] = violation, 0, np.inf
        self.rows[name, k] = rows - violation, -np.inf, 0
        return car.PRICES[name] * ca.sum1(violation)

    def stages(self):
        def sizes(parts, names):
            counts = np.zeros(car.STEPS + 1, int)
            for (name, k), (values, *_) in parts.items():
                counts[k] += values.numel() * (name in names)
            return counts.tolist()

        return {
            "structure_detection": "manual",
            "N": car.STEPS,
            "nx": sizes(self.variables, ["state"]),
            "nu": sizes(self.variables, ["control", "grip", "road"]),
            "ng": sizes(self.rows, ["initial", "rate", "grip", "road"]),
            "equality": np.equal(self.limits["lbg"], self.limits["ubg"]).tolist(),
        }

    def guess(self):
        x = np.zeros(self.nlp["x"].numel())
        for k in range(car.STEPS + 1):
            x[self.places["state", k][:STATES]] = car.START
        return {"x0": x, "lam_x0": 0 * x, "lam_g0": 0 * self.limits["lbg"].clip(0, 0)}

    def shift(self, answer):
        """As `OptimalControl.shift` does."""
        x, lam_x, lam_g = (answer[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        of_x, of_g = _later(self.variables), _later(self.rows)
        before, last = (self.places["state", car.STEPS - back][:STATES] for back in (1, 0))
        start = x[of_x]
        start[last] += x[last] - x[before]
        return {"x0": start, "lam_x0": lam_x[of_x], "lam_g0": lam_g[of_g]}


def _joined(parts):
    values, *sides = zip(*parts.values(), strict=True)
    spread = (map(np.broadcast_to, side, [v.numel() for v in values]) for side in sides)
    return ca.vertcat(*values), *(np.concatenate(list(side), dtype=float) for side in spread)


def _places(parts):
    ends = np.cumsum([values.numel() for values, *_ in parts.values()])
    return dict(zip(parts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))


def _later(parts):
    places = _places(parts)
    return np.concatenate([places.get((name, k + 1), own) for (name, k), own in places.items()])


def replay(name, given, compiled=False, barrier=None):
    """A call that solves the ticks after the first, for these rows of a state and a last control.

    It returns their objectives and first controls. The loop is in C++ and the starts are made
    beforehand, so neither Python nor shifting costs the peer anything.
    """
    model, barrier = Transcription(staged=name == "fatrop"), barrier or BARRIERS[name]
    own = {"print_level": 0, "tol": TOLERANCE, "mu_init": barrier}
    if name == "fatrop":  # CasADi's interface to it takes no multipliers.
        options = {"fatrop": own | {"bound_push": barrier, "bound_frac": barrier}} | model.stages()
    else:
        own |= {"warm_start_init_point": "yes"}
        pushes = "bound_push bound_frac slack_bound_push slack_bound_frac mult_bound_push".split()
        options = {"ipopt": own | {"sb": "yes"} | {f"warm_start_{p}": barrier for p in pushes}}
    options |= {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    options |= {"oracle_options": {"cse": True}} | (COMPILED if compiled else {})
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        solver = ca.nlpsol("peer", name.lower(), model.nlp, options)

    starts, iterations = [model.guess()], []
    for row in given:
        starts.append(model.shift(solver(p=row, **starts[-1], **model.limits)))
        iterations.append(solver.stats()["iter_count"])
    tables = {key: ca.DM(np.array([each[key] for each in starts[1:-1]]).T) for key in starts[0]}
    looped = solver.map(len(given) - 1)

    def solve():
        answers = looped(p=given[1:].T, **tables, **model.limits)
        return answers["f"].full().ravel(), answers["x"].full()[model.places["control", 0]].T

    return solve, np.mean(iterations[1:])
