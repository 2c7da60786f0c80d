"""AC optimal power flow from a flat start, against the published objectives.

python -m bench.reliability.power_flow typical     # the typical cases of up to 3,000 buses
python -m bench.reliability.power_flow stressed    # the `api` and `sad` cases of up to 1,400 buses
python -m bench.reliability.power_flow case9241_pegase
python -m bench.reliability.power_flow prices      # the cost's derivative with respect to the loads
"""

import argparse
import time

import numpy as np

from bench import jobs
from bench.models import networks as model

LARGEST_TYPICAL, LARGEST_STRESSED = 3000, 1400
OBJECTIVE_TOLERANCE, FEASIBILITY = 1e-4, 1e-6
PRICE_STEP = 1e-4


def solve_variants(network, names, method):
    """Solve cases that share a network, with one compilation if their generators match too."""
    import jaxip

    problems, results = {}, []
    for name in names:
        grid = model.read(name)
        key = b"".join(
            a.tobytes() for a in (grid.generator_bus, grid.near, grid.own, grid.mutual, grid.shunt)
        )
        problem = problems.setdefault(key, model.problem(grid))
        began = time.perf_counter()
        solution = jaxip.solve(
            problem, model.flat_start(grid), model.data(grid), method=getattr(jaxip, method)()
        )
        objective, published = float(solution.objective), model.published()[name][1]
        solved = solution.success and objective <= published * (1 + OBJECTIVE_TOLERANCE)
        violation = worst_violation(grid, solution.x)
        results.append(
            {
                "case": name,
                "solved": bool(solved and violation <= FEASIBILITY),
                "status": jaxip.Status(int(solution.status)).name,
                "excess": round(objective / published - 1, 6),
                "violation": float(f"{violation:.1e}"),
                "iterations": int(solution.stats.iterations),
                "seconds": round(time.perf_counter() - began, 1),
            }
        )
    return results


def worst_violation(grid, x):
    """Recomputed with complex arithmetic, apart from the model that was solved."""
    x = {name: np.asarray(value) for name, value in x.items()}
    voltage = x["voltage"] * np.exp(1j * x["angle"])
    power = (
        voltage[grid.near]
        * (grid.own * voltage[grid.near] + grid.mutual * voltage[grid.far]).conj()
    )
    mismatch = grid.load[0] + 1j * grid.load[1] + grid.shunt.conj() * x["voltage"] ** 2
    np.add.at(mismatch, grid.near, power)
    np.subtract.at(mismatch, grid.generator_bus, x["p"] + 1j * x["q"])
    values = x | {
        "flow": abs(power) ** 2,
        "spread": x["angle"][grid.sending] - x["angle"][grid.receiving],
    }
    lower, upper = grid.lower | grid.row_lower, grid.upper | grid.row_upper
    beyond = [
        np.maximum(lower[k] - v, v - upper[k]) / np.maximum(1, abs(v)) for k, v in values.items()
    ]
    return max(abs(mismatch).max(), np.concatenate(beyond).max())


def sweep(wanted, workers, method, most_buses):
    networks = {}
    for name, (buses, _) in sorted(model.published().items(), key=lambda item: item[1][0]):
        small = buses <= min(most_buses, LARGEST_STRESSED if "__" in name else LARGEST_TYPICAL)
        if small or name == wanted:
            networks.setdefault(name.split("__")[0], []).append(name)

    def counts(name):
        return wanted in (name, "stressed" if "__" in name else "typical")

    work = [(network, list(filter(counts, names)), method) for network, names in networks.items()]
    work = [job for job in work if job[1]]
    solved = []
    for results in jobs.run(solve_variants, work, workers, optimization=1):
        for result in results:
            print(*result.values(), flush=True)
            solved.append(result["solved"])
    print(f"solved: {sum(solved)} of {len(solved)}")


def prices(name="case118_ieee"):
    import jax

    import jaxip

    jax.config.update("jax_enable_x64", True)
    grid = model.read(name)
    problem, data = model.problem(grid), model.data(grid)

    def cost(load):
        solution = jaxip.solve(problem, model.flat_start(grid), data | {"load": load}, tol=1e-10)
        return solution.objective, solution

    evaluate, load = jax.jit(jax.value_and_grad(cost, has_aux=True)), data["load"]
    (_, solution), slopes = evaluate(load)
    multipliers = np.concatenate([solution.multipliers.eq[kind] for kind in "pq"])
    steps = PRICE_STEP * np.eye(len(load))
    differences = np.array([evaluate(load + s)[0][0] - evaluate(load - s)[0][0] for s in steps]) / (
        2 * PRICE_STEP
    )
    for label, other in (("the multipliers", multipliers), ("central differences", differences)):
        error = abs(slopes - other).max() / abs(slopes).max()
        print(f"largest difference from {label}: {error:.1e} of the highest price")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", help="typical, stressed, prices, or a case's name")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--method", default="GradientFlow")
    parser.add_argument("--buses", type=int, default=LARGEST_TYPICAL, help="the most to take")
    arguments = parser.parse_args()
    if arguments.what == "prices":
        prices()
    else:
        sweep(arguments.what, arguments.workers, arguments.method, arguments.buses)


if __name__ == "__main__":
    main()
