"""A limit on the time, which takes the iterations that are left away once it has passed."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxip.engine.driver import Instance
from jaxip.engine.outcome import Outcome
from jaxip.jaxutil.arrays import count
from jaxip.status import Status

MOMENT = jax.ShapeDtypeStruct((2,), np.uint32)  # The bits of a float64, which x64 may not allow.


class Deadline(NamedTuple):
    seconds: Array
    position: int
    """Of `max_iter` among an instance's leaves."""

    @classmethod
    def of(cls, instance: Instance) -> "Deadline | None":
        settings = instance.settings
        if settings.max_time is None:
            return None
        leaves = jax.tree.leaves(instance._replace(settings=settings._replace(max_iter=cls)))
        return cls(settings.max_time, [leaf is cls for leaf in leaves].index(True))

    def begin(self) -> Array:
        """The moment at which the compiled program begins to run."""
        return io_callback(lambda: np.array([time.monotonic()]).view(np.uint32), MOMENT)

    def applied(self, inputs: Sequence[Array], began: Array) -> list[Array]:
        late = io_callback(
            _is_late, jax.ShapeDtypeStruct((), bool), began, self.seconds.astype(np.float32)
        )
        return [jnp.where(late, 0, a) if i == self.position else a for i, a in enumerate(inputs)]


def _is_late(began: Any, seconds: Any) -> np.bool_:
    return time.monotonic() - np.array(began).view(np.float64)[0] >= float(seconds)


def relabelled(outcome: Outcome, instance: Instance) -> Outcome:
    """With `MAX_TIME` for the solves that a deadline left without iterations."""
    if instance.settings.max_time is None:
        return outcome
    stopped = outcome.status == Status.MAX_ITERATIONS
    early = stopped & ~instance.settings.exhausted_by(outcome.stats.iterations)
    return outcome._replace(status=jnp.where(early, count(Status.MAX_TIME), outcome.status))
