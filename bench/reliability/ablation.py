"""What each part and each departure from a paper buys, by changing one thing at a time.

python -m bench.reliability.ablation curvilinear
python -m bench.reliability.ablation gradient-flow --disguise moved --only monotone "no leaps"

`variants.toml` has the changes. Each is made in a copy of the package.
"""

import argparse
import functools
import shutil
import sys
import tempfile
from concurrent import futures
from pathlib import Path

import numpy as np

from bench import jobs, tables
from bench.reliability import counts
from bench.reliability.variants import GROUPS, edited

LARGEST = 32  # Variables and rows. One shared compilation serves them all.
MAX_ITER = 300


@functools.cache
def _install(edits):
    """Each variant has a worker of its own, which has not yet imported the package."""
    folder = tempfile.TemporaryDirectory()
    package = shutil.copytree(
        jobs.ROOT / "jaxip", Path(folder.name, "jaxip"), ignore=shutil.ignore_patterns("*.pyc")
    )
    for path, text in edited(edits).items():
        (package / path).write_text(text)
    sys.path.insert(0, folder.name)
    from bench.reliability import padded

    assert Path(padded.jaxip.__file__).parent == package
    padded.SIZES[:] = [(LARGEST, LARGEST)]
    return folder


def solve_variant(name, edits, options, disguise):
    _install(edits)
    return counts.solve(name, (), options, shared=True, disguise=disguise)


def run(group, variant, names, disguise):
    usual, changes = next(iter(GROUPS[group].values())), GROUPS[group][variant]
    edits = tuple(map(tuple, changes.get("edits", ())))
    options = " | ".join(f"dict({each.get('options', '')})" for each in (usual, changes))
    work = [(name, edits, f"max_iter={MAX_ITER}, **{options}", disguise) for name in names]
    return list(jobs.run(solve_variant, work, workers=1, keep_workers=True))


def cells(results, usual):
    """The counts, and the means over the problems that the method as it is verifies too."""
    both = [pair for pair in zip(results, usual, strict=True) if all(map(counts.verified, pair))]
    means, usual_means = map(counts.means, zip(*both, strict=True))
    good = list(filter(counts.verified, results))
    return (
        len(good),
        sum(result["second_order"] for result in good),
        sum(map(counts.false_success, results)),
        np.median([result["iterations"] for result in results]),
        *(f"{mean:.2f} ({mean - usual_means[name]:+.2f})" for name, mean in means.items()),
    )


def main():
    sets = tables.problem_sets()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("--set", choices=sets, default="development")
    parser.add_argument("--disguise", choices=counts.disguises.DISGUISES, default="plain")
    parser.add_argument("--only", nargs="+", help="run just these variants")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    fitting = [row["problem"] for row in tables.read("ipopt") if tables.size(row) <= LARGEST]
    names = [name for name in fitting if name in sets[arguments.set]]
    first, *others = GROUPS[arguments.group]
    variants = [first, *(arguments.only or others)]
    solve = functools.partial(run, arguments.group, names=names, disguise=arguments.disguise)

    heads = "variant", f"verified of {len(names)}", "minima", "false", "median", *counts.COUNTS
    print(*heads, sep=" | ")
    with futures.ThreadPoolExecutor(arguments.workers) as pool:
        for variant, results in zip(variants, pool.map(solve, variants), strict=True):
            print(variant, *cells(results, solve(first)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
