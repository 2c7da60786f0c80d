"""Let whoever waits for a running program look at it, and ask it to end."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.extend.core import Primitive

INTERVAL = 0.05  # Seconds between two looks, at most.
NO_TICKET = 0


class Watch:
    """One call, which is to end after `seconds` of running, or once it has an `error`."""

    def __init__(self, seconds: float | None) -> None:
        self.ticket = next(_tickets) % np.iinfo(np.int32).max + 1
        self.seconds = math.inf if seconds is None else float(seconds)
        self.began: float | None = None
        self.error: BaseException | None = None

    def remaining(self) -> float:
        """The clock starts at the first look."""
        self.began = self.began or time.monotonic()
        return 0.0 if self.error else self.seconds - (time.monotonic() - self.began)

    def pause(self) -> None:
        """Stop the clock until the next look."""
        self.seconds, self.began = self.remaining(), None


_tickets = itertools.count()
watches: dict[int, Watch] = {}


@contextlib.contextmanager
def watching(seconds: float | None) -> Iterator[Watch]:
    watch = Watch(seconds)
    watches[watch.ticket] = watch
    try:
        yield watch
    except Exception:
        if watch.error is None:
            raise
    finally:
        del watches[watch.ticket]
    if watch.error:
        raise watch.error


def remaining(ticket: int) -> float:
    """Seconds. A call that nobody waits for any more has none left."""
    if ticket == NO_TICKET:
        return math.inf
    watch = watches.get(ticket)
    return watch.remaining() if watch else 0.0


def pause(ticket: int) -> None:
    if watch := watches.get(ticket):
        watch.pause()


def is_late(ticket: Array) -> Array:
    """Whether the call with this `ticket` is to end. XLA asks the host each time."""
    flag = jax.ShapeDtypeStruct((), bool)
    return io_callback(lambda ticket: np.bool_(remaining(int(ticket)) <= 0), flag, ticket)


def should_stop() -> Array:
    """The same for machine code, which knows its ticket, and asks only now and then."""
    return _should_stop.bind()


_should_stop = Primitive("should_stop")
_should_stop.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
