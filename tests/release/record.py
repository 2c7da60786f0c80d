"""Write a folder of `recorded/` with a released jaxip, on the oldest JAX that it supports.

    mkdir -p build/release && git archive 79597f2 jaxip | tar -x -C build/release
    PYTHONPATH=build/release:. python -P -m tests.release.record 79597f2

The files stand for what users already have, so a failing test is no reason to write them again.
"""

import dataclasses
import json
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxip
from tests.release import interface, model

RECORDED = Path(__file__).parent / "recorded"
COMMITS = FIRST, SECOND = "79597f2", "3b37abc"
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


def built():
    """A problem from each builder, with its start and its arguments."""
    fit = jaxip.LeastSquares(model.residuals, bounds=(None, 5.0))
    cart = jaxip.OptimalControl(
        model.dynamics,
        model.effort,
        steps=3,
        duration=1.5,
        initial=model.initial,
        final=model.at_rest,
        control_bounds=(-9.0, 9.0),
    )
    return {
        "fit": (fit, np.zeros(2), np.array([1.0, 3.1, 4.9])),
        "control": (cart, cart.guess(np.zeros(2), 0.0), np.array([1.0, 0])),
    }


def main(commit):
    if Path(jaxip.__file__).parents[1] == Path(__file__).parents[2]:
        raise SystemExit("This is not a released jaxip.")
    jax.config.update("jax_enable_x64", True)
    problem = jaxip.Problem(model.objective, model.sphere, model.volume, (1.0, 5.0), (None, 0.0))
    solutions = {
        "solution": jaxip.solve(problem, START, P),
        "unfinished": jaxip.solve(problem, START, P, max_iter=CUT_SHORT),
        "history": jaxip.solve(problem, START, P, max_iter=12, history=True),
        "batch": jaxip.solve_batch(problem, START, np.array([P, P + 1]), in_axes=(None, 0)),
    }
    exported = {name: getattr(jaxip, name) for name in jaxip.__all__ if name != "plot"}
    others = {"problem": problem, "status": list(jaxip.Status), "exported": exported}
    for name, call in ({} if commit == FIRST else built()).items():
        others[f"{name}_problem"], solutions[name] = call[0], jaxip.solve(*call)
    folder = RECORDED / commit
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in (solutions | others | {type(o).__name__: o for o in options()}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    descriptions = {
        "interface": {path: interface.describe(path) for path in interface.public_names()},
        "solutions": {
            name: {"repr": repr(each), "message": each.message, "contents": contents(each)}
            for name, each in solutions.items()
        },
    }
    for name, description in descriptions.items():
        text = json.dumps(description, indent=1, ensure_ascii=False)
        (folder / f"{name}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1])
