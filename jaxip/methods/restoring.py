"""Give any method feasibility restoration, by the gradient-flow step."""

import dataclasses
from typing import Any

from jaxip.jaxutil.arrays import scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Method, Plan, Step

FLOW = GradientFlow()


@dataclasses.dataclass(frozen=True)
class Restoring(Method):
    """`inner`, except during restoration. Its state is the pair of theirs."""

    inner: Method

    @property
    def keeps_inequalities(self) -> bool:
        return self.inner.keeps_inequalities

    def init(self, iterate: Iterate) -> tuple[Any, Any]:
        return self.inner.init(iterate), FLOW.init(iterate)

    def prepare(self, context: Context, iterate: Iterate, state: Any) -> tuple[Iterate, Any, Plan]:
        usual, inner_state, usual_plan = self.inner.prepare(context, iterate, state[0])
        restored, flow_state, plan = FLOW.prepare(context, iterate, state[1])
        iterate, plan = select(context.restoring, (restored, plan), (usual, usual_plan))
        return iterate, (inner_state, flow_state), plan

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: Any) -> Step:
        optimizing = context._replace(active=context.active & ~context.restoring)
        usual = self.inner.step(optimizing, kkt, iterate, state[0])

        def restore() -> Step:
            step = FLOW.step(context, kkt, iterate, state[1])
            return step._replace(state=(state[0], step.state))

        usual = usual._replace(
            state=(usual.state, state[1]), reach=scalar(usual.reach, usual.fraction)
        )
        return rarely(context.active & context.restoring, restore, usual)
