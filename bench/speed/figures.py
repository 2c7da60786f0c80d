"""Keep the latest timings, and sum them up: when compiling has paid, and a plot of the speeds.

python -m bench.speed.figures   # after `throughput`, `first_call` and `peers`, with the same JAX
"""

import json
import math
from importlib import metadata

from bench import jobs

FOLDER = jobs.CACHE / "figures" / metadata.version("jax")
PLOT = jobs.ROOT / "docs/speed.png"
# A row of `throughput` whose first call goes by another name.
FIRST_CALLS = {"single": "hs71-solve"} | {
    name: f"{name}-solve" for name in ("recourse", "case300", "case1354")
}
LABELS = {
    "hs71": "HS71",
    "arm": "Arm",
    "unicycle-20": "Unicycle",
    "case14": "Power flow,\n14 buses",
    "quadrotor": "Quadrotor",
    "portfolio": "Portfolio",
}


def keep(benchmark, row, **figures):
    path = FOLDER / benchmark / f"{row}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(figures))


def kept(benchmark):
    paths = sorted((FOLDER / benchmark).glob("*.json"))
    return {path.stem: json.loads(path.read_text()) for path in paths}


def repayment():
    """After n solves, compiling + n · ours = Ipopt's set-up + n · Ipopt's."""
    first_calls = kept("first_call")
    print("| Work | Ipopt: set-up, one solve | Solves with an empty cache | With a warm one |")
    for row, speed in kept("throughput").items():
        if waits := first_calls.get(FIRST_CALLS.get(row, row)):
            gain = speed["ipopt"] - speed["jaxip"]
            counts = (math.ceil((waits[k] - speed["set_up"]) / gain) for k in ("empty", "warm"))
            ipopt = f"{speed['set_up']:.2f} s, {speed['ipopt'] * 1e3:.3g} ms"
            print(f"| {row} | {ipopt} |", *(f"{max(count, 1):,} |" for count in counts))


def plot():
    from matplotlib import pyplot

    ratios = {
        "jaxip": {row: each["ipopt"] / each["jaxip"] for row, each in kept("throughput").items()}
    }
    for each in kept("peers").values():
        ratios.setdefault(each["peer"], {})[each["work"]] = each["ratio"]
    figure, axes = pyplot.subplots(figsize=(8, 3.6), layout="constrained")
    for (name, own), marker in zip(ratios.items(), "osD^vP*X", strict=False):
        points = [(place, own[row]) for place, row in enumerate(LABELS) if row in own]
        axes.plot(*zip(*points, strict=True), marker, label=name, markersize=8, alpha=0.8)
    axes.axhline(1, color="black", linewidth=1, label="Ipopt")
    axes.set_xticks(range(len(LABELS)), LABELS.values())
    axes.set(yscale="log", ylabel="Throughput on one core, times Ipopt's")
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(PLOT, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    repayment()
    plot()
