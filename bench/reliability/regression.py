"""NIST's regression problems from both starts, as `LeastSquares` and as plain `Problem`s.

python -m bench.reliability.regression
"""

import casadi as ca
import numpy as np
from scipy import optimize

from bench import jobs
from bench.models import cutest, nist
from bench.peers import ipopt
from bench.reliability import optimality

DIGITS, DEVIATION_DIGITS = 6, 4
ROUNDING_NOISE = "Lanczos1"  # Its residuals, and so its standard deviations, are nothing else.
SETTLED = 1e-6  # At a local minimum, Newton's step is this small beside each parameter.
TIGHT = 1e-15  # SciPy's tolerances.


def matches(found, certified, digits):
    return bool(np.allclose(found, certified, rtol=10.0**-digits, atol=0))


def fit(name):
    """Per solver and start: its claim of success, and what kind of point it found."""
    import jaxip

    regression, ops = nist.load(name), cutest.jax_ops()
    b = ca.SX.sym("b", len(regression.certified))
    residuals = regression.residuals(b, cutest.casadi_ops())
    squares = ca.sumsqr(residuals) / 2
    curvature = ca.Function("curvature", [b], ca.hessian(squares, b))
    values, slopes = (ca.Function("of", [b], [e]) for e in (residuals, ca.jacobian(residuals, b)))
    problem = jaxip.Problem(lambda b: (regression.residuals(b, ops) ** 2).sum() / 2)
    as_fit = jaxip.LeastSquares(lambda b: regression.residuals(b, ops))
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": ipopt.QUIET}
    peer = ca.nlpsol("peer", "ipopt", {"x": b, "f": squares}, quiet)

    def judged(x, success, deviations=None):
        x = np.ravel(x)
        hessian, gradient = map(np.array, curvature(x))
        free = np.full(x.size, np.inf)
        stationary = optimality.first_order(gradient.ravel(), np.eye(x.size), x, -free, free, 0 * x)
        steepest = float(abs(gradient).max())
        hessian, gradient = hessian * np.outer(x, x), gradient.ravel() * x
        convex = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0
        return {
            "success": bool(success),
            "certified": matches(x, regression.certified, DIGITS)
            and (
                deviations is None
                or name == ROUNDING_NOISE
                or matches(deviations, regression.deviations, DEVIATION_DIGITS)
            ),
            "minimum": bool(convex and abs(np.linalg.solve(hessian, gradient)).max() <= SETTLED),
            "rejected gradient": steepest if success and not stationary else None,
        }

    def from_start(start):
        ours, best = jaxip.solve(problem, start), jaxip.solve(as_fit, start)
        deviations = np.sqrt(np.diag(jaxip.covariance(as_fit, best)))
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
            "LeastSquares, with its deviations": judged(best.x, best.success, deviations),
            "Problem": judged(ours.x, ours.success),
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
            success, certified, minimum, gradient = run[solver].values()
            elsewhere = "at another minimum" if minimum else "elsewhere"
            place = "at the certified values" if certified else elsewhere
            kinds.setdefault(f"{'succeeds' if success else 'fails'} {place}", []).append(label)
            if gradient is not None:
                steep = kinds.setdefault("succeeds with a gradient that the judge rejects", [])
                steep.append(f"{label} ({gradient:.0e})")
        print(f"{solver}: {len(kinds.pop('succeeds at the certified values'))} of {len(runs)}")
        for kind, labels in kinds.items():
            print(f"  {kind}:", *labels)


if __name__ == "__main__":
    main()
