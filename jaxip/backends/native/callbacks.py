"""Answer the machine code when it calls back: for a look at its progress, or for an operation."""

import contextlib
import ctypes
import itertools
import signal
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np

from jaxip.backends.native.handler import LOOK, ORDERS
from jaxip.backends.native.sites import Site
from jaxip.jaxutil import watches
from jaxip.jaxutil.watches import Watch

MICROSECONDS = 10**6
STOP = -1
Orders = ctypes.c_int32 * len(ORDERS)


class Link:
    """What one compiled program needs of this process. The program keeps it alive."""

    def __init__(self, sites: Sequence[Site], show: Callable[[int, int], None] | None) -> None:
        self.sites, self.show, self.number = sites, show, next(_numbers)
        self.errors: dict[int, BaseException] = {}
        self._turn = threading.RLock()
        _links[self.number] = self

    def answer(self, site: Site, work: int, present: int) -> None:
        """The user's own code need not be safe in several threads at once."""
        with self._turn if site.calls_user else contextlib.nullcontext():
            site.answer(work, present)

    def conclude(self, error: Any, device: Any, count: Any) -> np.int32:
        """After a run, raise its error. It cannot pass through the machine code."""
        if int(error):
            raise self.errors.pop(int(error), RuntimeError("A call to the host was cut short."))
        if self.show:
            self.show(int(device), int(count))
        return np.int32(0)


_numbers = itertools.count(1)
_links: weakref.WeakValueDictionary[int, Link] = weakref.WeakValueDictionary()


def _answer(orders: Any, site: int, work: int, detail: int, answer: Any) -> None:
    count, _, ticket, number, device = orders.contents
    link = _links.get(number)
    if site == LOOK:
        interval = watches.INTERVAL
        if link and link.show and detail < count:
            link.show(device, detail)
            interval = interval if detail else 0  # The first progress shows at once.
        seconds = watches.remaining(ticket)
        answer[0] = int(MICROSECONDS * min(seconds, interval)) if seconds > 0 else STOP
        return
    assert link
    try:
        link.answer(link.sites[site], work, detail)
        answer[0] = 0
    except BaseException as error:
        answer[0] = next(_numbers)
        link.errors[answer[0]] = error


CALLBACK = ctypes.CFUNCTYPE(
    None,
    ctypes.POINTER(Orders),
    ctypes.c_int64,
    ctypes.c_void_p,
    ctypes.c_int64,
    ctypes.POINTER(ctypes.c_int64),
)(_answer)


@contextlib.contextmanager
def interruptible(watch: Watch) -> Iterator[None]:
    """Within a call from machine code, an exception would be lost. There Ctrl-C ends the watch."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)
        except BaseException as error:
            while frame and frame.f_code is not _answer.__code__:
                frame = frame.f_back
            if frame is None:
                raise
            watch.error = error

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
