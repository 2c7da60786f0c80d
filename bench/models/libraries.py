"""Models that are written with other libraries, which are imported only when they are needed."""

import jax.numpy as jnp
import numpy as np

import jaxip
from bench.models.workloads import Workload

JOINTS, LINK = 6, 0.2
RANGES = [0.3, -0.4, 0.2], [0.7, 0.4, 0.6]  # Of the hand's targets.
LEAST_HEIGHT = 0.15  # Of every joint after the first.


def predators(instances):
    """Fit Lotka and Volterra's four rates to noisy counts, through Diffrax's adaptive solve."""
    import diffrax

    times, rates = np.linspace(0, 10, 20), np.array([1.1, 0.4, 0.4, 0.1])

    def growth(t, y, k):
        return jnp.array([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])

    def counts(k):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(growth),
            diffrax.Tsit5(),
            t0=0,
            t1=10,
            dt0=0.1,
            y0=jnp.array([10.0, 5.0]),
            args=k,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        ).ys

    problem = jaxip.Problem(lambda k, seen: jnp.sum((counts(k) - seen) ** 2), bounds=(0.01, 3))
    noise = np.random.default_rng(0).normal(0, 0.1, (instances, len(times), 2))
    return Workload(problem, np.array([1.0, 0.45, 0.45, 0.12]), counts(rates) + noise, None)


def arm():
    """A chain whose joints turn about z and y in turn."""
    import mujoco

    inside = f'<site name="hand" pos="0 0 {LINK}"/>'
    for joint in reversed(range(JOINTS)):
        inside = (
            f'<body pos="0 0 {LINK if joint else 0}">'
            f'<joint axis="0 {joint % 2} {1 - joint % 2}" range="-140 140"/>'
            f'<geom type="capsule" size="0.02" fromto="0 0 0 0 0 {LINK}" contype="0"/>'
            f"{inside}</body>"
        )
    return mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{inside}</worldbody></mujoco>")


def reaching(instances):
    """The inverse kinematics of `arm` through MJX, within its joints' ranges."""
    from mujoco import mjx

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
    return Workload(problem, rest, np.random.default_rng(0).uniform(*RANGES, (instances, 3)), None)
