"""Inverse kinematics of an arm whose model is MuJoCo's MJX, checked by MuJoCo's own engine.

python -m bench.reliability.outside
"""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import jaxip
from bench import timing

JOINTS, LINK, TARGETS = 6, 0.2, 256
RANGES = [0.3, -0.4, 0.2], [0.7, 0.4, 0.6]
LEAST_HEIGHT = 0.15  # Of every joint after the first.


def arm():
    """A chain whose joints turn about z and y in turn."""
    inside = f'<site name="hand" pos="0 0 {LINK}"/>'
    for joint in reversed(range(JOINTS)):
        inside = (
            f'<body pos="0 0 {LINK if joint else 0}">'
            f'<joint axis="0 {joint % 2} {1 - joint % 2}" range="-140 140"/>'
            f'<geom type="capsule" size="0.02" fromto="0 0 0 0 0 {LINK}" contype="0"/>'
            f"{inside}</body>"
        )
    return mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{inside}</worldbody></mujoco>")


def main():
    model = arm()
    traced, rest = mjx.put_model(model), 0.5 * (np.arange(JOINTS) % 2)
    blank = mjx.make_data(traced)

    def pose(angles):
        return mjx.kinematics(traced, blank.replace(qpos=angles))

    problem = jaxip.Problem(
        objective=lambda angles, target: jnp.sum((angles - rest) ** 2),
        eq=lambda angles, target: pose(angles).site_xpos[0] - target,
        ineq=lambda angles, target: LEAST_HEIGHT - pose(angles).xpos[2:, 2],
        bounds=model.jnt_range.T,
    )
    targets = np.random.default_rng(0).uniform(*RANGES, (TARGETS, 3))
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
