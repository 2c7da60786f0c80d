"""NIST's regression problems as plain `Problem`s, from both starts, beside SciPy and Ipopt.

python -m bench.reliability.regression
"""

import casadi as ca
import numpy as np
from scipy import optimize

from bench import jobs
from bench.models import cutest, nist
from bench.peers import ipopt

DIGITS = 6
SETTLED = 1e-6  # At a local minimum, Newton's step is this small beside each parameter.
TIGHT = 1e-15  # SciPy's tolerances.


def fit(name):
    """Per solver and start: whether it claims success, is certified, and is a strict minimum."""
    import jaxip

    regression, ops = nist.load(name), cutest.jax_ops()
    b = ca.SX.sym("b", len(regression.certified))
    residuals = regression.residuals(b, cutest.casadi_ops())
    squares = ca.sumsqr(residuals) / 2
    curvature = ca.Function("curvature", [b], ca.hessian(squares, b))
    values, slopes = (ca.Function("of", [b], [e]) for e in (residuals, ca.jacobian(residuals, b)))
    problem = jaxip.Problem(lambda b: (regression.residuals(b, ops) ** 2).sum() / 2)
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": ipopt.QUIET}
    peer = ca.nlpsol("peer", "ipopt", {"x": b, "f": squares}, quiet)

    def judged(x, success):
        x = np.ravel(x)
        hessian, gradient = map(np.array, curvature(x))
        hessian, gradient = hessian * np.outer(x, x), gradient.ravel() * x
        convex = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0
        return {
            "success": bool(success),
            "certified": np.allclose(x, regression.certified, rtol=10.0**-DIGITS, atol=0),
            "minimum": bool(convex and abs(np.linalg.solve(hessian, gradient)).max() <= SETTLED),
        }

    def from_start(start):
        ours = jaxip.solve(problem, start)
        with np.errstate(all="ignore"):
            theirs = optimize.least_squares(
                lambda b: np.ravel(values(b)),
                start,
                lambda b: np.array(slopes(b)),
                ftol=TIGHT,
                xtol=TIGHT,
                gtol=TIGHT,
            )
        return {
            "jaxip": judged(ours.x, ours.success),
            "least_squares": judged(theirs.x, theirs.success),
            "Ipopt": judged(peer(x0=start)["x"], peer.stats()["success"]),
        }

    return {f"{name}/{k}": from_start(start) for k, start in enumerate(regression.starts, 1)}


def main():
    nist.load(next(iter(nist.MODELS)))  # Fetch the data before the workers need it.
    fits = jobs.run(fit, [(name,) for name in nist.MODELS], workers=2)
    runs = {label: run for both in fits for label, run in both.items()}
    for solver in next(iter(runs.values())):
        kinds = {}
        for label, run in runs.items():
            success, certified, minimum = run[solver].values()
            elsewhere = "at another minimum" if minimum else "elsewhere"
            place = "at the certified values" if certified else elsewhere
            kinds.setdefault(f"{'succeeds' if success else 'fails'} {place}", []).append(label)
        print(f"{solver}: {len(kinds.pop('succeeds at the certified values'))} of {len(runs)}")
        for kind, labels in kinds.items():
            print(f"  {kind}:", *labels)


if __name__ == "__main__":
    main()
