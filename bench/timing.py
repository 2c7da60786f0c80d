"""Time jaxip and its peers in the same way."""

import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

TOLERANCE = 1e-8
PEER_OPTIONS = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": TOLERANCE}},
}


class Timed(NamedTuple):
    first: float
    """Seconds for the first call, with tracing and compilation or the building of the model."""
    warm: float
    """Seconds for the fastest later call."""
    result: Any


def measure(call, repeats=5):
    import jax

    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return Timed(seconds[0], min(seconds[1:], default=seconds[0]), result)


def peer(name, symbolic, parameters, repeats=2):
    """Time a CasADi solver on each row of `parameters`, in a C++ loop. Keep the objectives."""
    began = time.perf_counter()
    model = symbolic()
    options = {"print_time": False, "error_on_fail": False, **PEER_OPTIONS[name]}
    solver = ca.nlpsol("peer", name, model.nlp, options).map(len(parameters))
    building = time.perf_counter() - began
    timed = measure(lambda: solver(x0=model.x0, p=parameters.T, **model.limits), repeats)
    return Timed(building, timed.warm, np.array(timed.result["f"]).ravel())


def agreement(ours, theirs):
    """The share of instances on which two solvers reach the same objective."""
    return float(np.mean(np.isclose(ours[: len(theirs)], theirs, rtol=1e-5, atol=1e-6)))
