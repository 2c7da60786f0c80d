"""Draw the performance profile of every method and of Ipopt on the gradient-flow set.

python -m bench.reliability.profile
"""

import matplotlib.pyplot as plt
import numpy as np

from bench import jobs, tables
from bench.reliability import counts

METHODS = ["GradientFlow", "Curvilinear", "PenaltyBarrier", "ExactPenalty", "Hybrid", "TrustRegion"]
WIDEST_RATIO = 32


def iterations(method, problems):
    options = f"method={method}(), linear_solver=Dense()"
    results = counts.run(problems, options, workers=1, shared=True)
    print(f"== {method}")
    counts.report(results)
    return [r["iterations"] if counts.verified(r) else np.inf for r in results]


def main():
    problems = tables.problem_sets()["gradient-flow"]
    series = {method: iterations(method, problems) for method in METHODS}
    ipopt = {row["problem"]: row for row in tables.read("ipopt")}
    series["Ipopt"] = [
        int(ipopt[p]["iterations"]) if ipopt[p]["first_order"] == "1" else np.inf for p in problems
    ]
    table = np.maximum(list(series.values()), 1)
    limits = np.geomspace(1, WIDEST_RATIO, 400)
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, ratios in zip(series, table / table.min(axis=0), strict=True):
        style = {"color": "black", "linestyle": "--"} if name == "Ipopt" else {}
        axes.plot(limits, np.mean(ratios[:, None] <= limits, axis=0), label=name, **style)
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="Iterations, as a multiple of the fewest",
        ylabel="Share of problems verified",
        ylim=(0, 1.01),
    )
    axes.legend(loc="lower right")
    figure.savefig(path := jobs.CACHE / "profile.png", dpi=100)
    print(path)


if __name__ == "__main__":
    main()
