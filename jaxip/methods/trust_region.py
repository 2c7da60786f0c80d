"""The trust-region step alone (Byrd, Hribar and Nocedal), with the barrier rule of Waltz et al."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from jaxip.jaxutil.arrays import count, flag, scalar
from jaxip.linalg.kkt import KKT
from jaxip.methods.parts import barrier, newton, trust_region
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.parts.trust_region import Region, Subproblem
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting


class State(NamedTuple):
    region: Region
    stage: Array
    """Iterations spent on the current barrier problem."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrustRegion(Method):
    """A dogleg step toward feasibility, then projected conjugate gradients toward optimality.

    The Hessian is only multiplied, never factored or modified, except in restoration and in
    the final second-order test.

    Attributes:
        radius: The first radius of the trust region.
        first_penalty: The penalty on the scaled constraints with which to begin.
    """

    radius: float = 10.0
    first_penalty: float = 1.0

    def __post_init__(self) -> None:
        if not self.radius > 0:
            raise ValueError(f"`radius` must be positive, not {self.radius!r}.")
        check_setting("first_penalty", self.first_penalty)

    def init(self, iterate: Iterate) -> State:
        return State(Region.first(self.radius, self.first_penalty, iterate.primal), count(0))

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate, stage = barrier.by_stages(context, iterate, state.stage)
        projector = newton.plan(context, iterate)._replace(
            hessian_weight=scalar(0, iterate.primal),
            diagonal=trust_region.weights(context, iterate),
            convexify=flag(False),
        )
        return iterate, State(state.region.eased(stage <= state.stage), stage), projector

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        problem = Subproblem(context, iterate, kkt, projector=kkt)
        wanted = context.active & ~context.stationary
        step = trust_region.step(problem, state.region, wanted)
        return step._replace(state=state._replace(region=step.state))
