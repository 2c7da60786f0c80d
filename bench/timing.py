"""Time a call, and compare answers."""

import time
from typing import Any, NamedTuple

import numpy as np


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


def agreement(ours, theirs):
    """The share of instances on which two solvers reach the same objective."""
    return float(np.mean(np.isclose(ours[: len(theirs)], theirs, rtol=1e-5, atol=1e-6)))


def in_turns(calls, rounds=7):
    """Seconds for each call at its fastest. They take turns, since a machine's speed drifts."""
    turns = [{name: measure(call, 0).first for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in calls}


def as_good(ours, theirs):
    """The share of the instances that both solved on which our objective is no higher."""
    ours, theirs = (np.asarray(each)[: min(len(ours), len(theirs))] for each in (ours, theirs))
    return float(np.mean(ours <= theirs + 1e-5 * abs(theirs) + 1e-6))
