"""Have a compiled program warn of an inaccurate plan. It calls the host only if there is one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxip.api.failures import Failures
from jaxip.report import integration


@dataclasses.dataclass(frozen=True, eq=False)
class Accuracy:
    """The `Review` of a solve that estimates its integration error."""

    failures: Failures

    def adjusted(self, inputs: Sequence[Any], xp: Any) -> Sequence[Any]:
        return self.failures.adjusted(inputs, xp)

    def is_due(self, inputs: Sequence[Any], outputs: Sequence[Any], xp: Any) -> Any:
        outcome = self.failures.outputs.unflatten(outputs)
        inaccurate = integration.is_inaccurate(outcome.status, outcome.integration_error)
        return inaccurate | self.failures.is_due(inputs, outputs, xp)

    def mended(self, inputs: list[Any], batched: list[bool], outputs: list[Any]) -> list[Any]:
        outputs = self.failures.mended(inputs, batched, outputs)
        outcome = self.failures.outputs.unflatten(outputs)
        integration.warn_if_inaccurate(outcome.status, outcome.integration_error)
        return outputs
