"""Write `recorded/` with the released jaxip, on the oldest JAX that it supports.

    mkdir -p build/release && git archive 79597f2 jaxip | tar -x -C build/release
    PYTHONPATH=build/release:. python -P -m tests.release.record

The files stand for what users already have, so a failing test is no reason to write them again.
"""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import numpy as np

import jaxip
from tests.release import interface, model

RECORDED = Path(__file__).parent / "recorded"
START, P = np.array([1.0, 5, 5, 1]), np.array([25.0, 40])
CUT_SHORT = 3  # Iterations.


def options():
    """One of each class, away from its defaults."""
    return [
        jaxip.GradientFlow(negative_curvature=False),
        jaxip.Curvilinear(negative_curvature=False),
        jaxip.PenaltyBarrier(proximity=2.0),
        jaxip.ExactPenalty(),
        jaxip.Hybrid(second_order_correction=False),
        jaxip.TrustRegion(radius=3.0),
        jaxip.Dense(pivoting=True),
        jaxip.Sparse(),
        jaxip.MatrixFree(max_products=50),
        jaxip.BFGS(),
        jaxip.SR1(),
        jaxip.LBFGS(memory=7),
        jaxip.FiniteDifference(),
    ]


def contents(value, path=""):
    """Every array within `value`, by the attributes and keys that lead to it, as text."""
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, dict):
        parts = value
    else:
        return {path: value if value is None else f"{value.dtype} {np.asarray(value).tolist()}"}
    return {k: v for name in parts for k, v in contents(parts[name], f"{path}.{name}").items()}


def main():
    if jaxip.solve.__module__ != "jaxip.single":
        raise SystemExit("This is not the released jaxip.")
    jax.config.update("jax_enable_x64", True)
    problem = jaxip.Problem(model.objective, model.sphere, model.volume, (1.0, 5.0), (None, 0.0))
    solutions = {
        "solution": jaxip.solve(problem, START, P),
        "unfinished": jaxip.solve(problem, START, P, max_iter=CUT_SHORT),
        "history": jaxip.solve(problem, START, P, max_iter=12, history=True),
        "batch": jaxip.solve_batch(problem, START, np.array([P, P + 1]), in_axes=(None, 0)),
    }
    RECORDED.mkdir(exist_ok=True)
    others = {"problem": problem, "status": list(jaxip.Status)}
    for name, value in (solutions | others | {type(o).__name__: o for o in options()}).items():
        (RECORDED / f"{name}.pickle").write_bytes(pickle.dumps(value))
    descriptions = {
        "interface": {path: interface.describe(path) for path in interface.public_names()},
        "solutions": {
            name: {"repr": repr(each), "message": each.message, "contents": contents(each)}
            for name, each in solutions.items()
        },
    }
    for name, description in descriptions.items():
        text = json.dumps(description, indent=1, ensure_ascii=False)
        (RECORDED / f"{name}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    main()
