"""Inverse kinematics of an arm whose model is MuJoCo's MJX, checked by MuJoCo's own engine.

python -m bench.reliability.outside
"""

import jax
import mujoco
import numpy as np

import jaxip
from bench import timing
from bench.models import libraries

TARGETS = 256


def main():
    model, (problem, rest, targets, _) = libraries.arm(), libraries.reaching(TARGETS)
    timed = timing.measure(lambda: jaxip.solve_batch(problem, rest, targets, in_axes=(None, 0)))
    data, misses = mujoco.MjData(model), []
    for data.qpos, target in zip(np.asarray(timed.result.x), targets, strict=True):
        mujoco.mj_kinematics(model, data)
        misses.append(np.linalg.norm(data.site_xpos[0] - target))
    print(f"{timed.result.message}; MuJoCo finds the hand at most {max(misses):.1e} m off")
    print(f"first call {timed.first:.1f} s, then {timed.warm / TARGETS * 1e6:.0f} us per target")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
