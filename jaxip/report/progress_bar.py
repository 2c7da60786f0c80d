"""Signs of life: a word while compiling, and the progress bar of a batch."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

BAR_WIDTH = 30
PATIENCE = 1.0  # Seconds that a stage of compiling takes before it shows, and between redraws.
CLEAR_LINE = "\r\x1b[K"


@contextlib.contextmanager
def compiling(stage: str) -> Iterator[None]:
    """On a terminal, count the seconds of a long stage on a line that vanishes afterwards."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    done, began = threading.Event(), time.monotonic()

    def count() -> None:
        line = ""
        while not done.wait(PATIENCE):
            line = f"jaxip is compiling: {stage}, {time.monotonic() - began:.0f} s"
            print(CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
        print(CLEAR_LINE if line else "", end="", file=sys.stderr, flush=True)

    (counter := threading.Thread(target=count, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        counter.join()


def announce_compilation() -> None:
    print("Compiling the solver...", file=sys.stderr, flush=True)


class Bar:
    """A bar that redraws its own line, as terminals and notebooks both allow.

    Each of this process's `devices` reports how many of its `each` instances are finished.
    """

    def __init__(self, total: int, devices: int, each: int) -> None:
        self.total, self.work = total, devices * each
        self.finished: dict[int, int] = {}
        self.began = 0.0

    def report(self, device: Any, finished: Any) -> None:
        # A compiled program keeps its bar, so a report of zero may begin a new run.
        if not finished and (not self.finished or int(device) in self.finished):
            self.finished, self.began = {}, time.monotonic()
        self.finished[int(device)] = int(finished)
        done, elapsed = sum(self.finished.values()) / self.work, time.monotonic() - self.began
        left = f"{elapsed * (1 - done) / done:.0f} s" if done else "?"
        bar = ("#" * int(done * BAR_WIDTH)).ljust(BAR_WIDTH)
        counts = f"{round(done * self.total)}/{self.total}"
        line = f"\r{int(100 * done):3}% |{bar}| {counts} [{elapsed:.0f} s, {left} left]  "
        print(line, end="\n" if done == 1 else "", file=sys.stderr, flush=True)
