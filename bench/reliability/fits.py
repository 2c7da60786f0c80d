"""Generated fits with random offsets and units, each judged against the centred fit.

python -m bench.reliability.fits [how many] [seed]
"""

import functools
import sys

import jax
import numpy as np

import jaxip
from bench.models import curves

WAYS = {
    "LeastSquares": (jaxip.LeastSquares, {}),
    "LeastSquares, GradientFlow": (jaxip.LeastSquares, {"method": jaxip.GradientFlow()}),
    "Problem": (lambda misfit: jaxip.Problem(lambda *a: (misfit(*a) ** 2).sum() / 2), {}),
}


def main(total=500, seed=0):
    families = {name: curves.generate(name, total, seed) for name in curves.FAMILIES}
    for way, (pose, options) in WAYS.items():
        print(f"{way:28}  fits solved  false failed  median iterations")
        for name, fits in families.items():
            problem = pose(functools.partial(curves.misfit, fits.model))
            found = jaxip.solve_batch(problem, fits.starts, fits.times, fits.data, **options)
            success, reached = np.asarray(found.success), fits.reached(found.x)
            kinds = success & reached, success & ~reached, ~success
            counts = "".join(f"{kind.sum():7}" for kind in kinds)
            print(f"  {name:26}{len(success):6}{counts}{np.median(found.stats.iterations):8.0f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
