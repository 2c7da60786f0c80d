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
        self.total, self.each, self.work = total, each, devices * each
        self.finished: dict[int, int] = {}
        self.began, self.lock = 0.0, threading.Lock()

    def report(self, device: Any, finished: Any) -> None:
        with self.lock:
            # A compiled program keeps its bar, so a report after a device's last begins a new run.
            if not self.finished or self.finished.get(int(device)) == self.each:
                self.finished, self.began = {}, time.monotonic()
            if int(finished) > self.finished.get(int(device), -1):
                self.finished[int(device)] = min(int(finished), self.each)
                self._draw()

    def _draw(self) -> None:
        done, elapsed = sum(self.finished.values()) / self.work, time.monotonic() - self.began
        left = f"{elapsed * (1 - done) / done:.0f} s" if done else "?"
        bar = ("#" * int(done * BAR_WIDTH)).ljust(BAR_WIDTH)
        counts = f"{round(done * self.total)}/{self.total}"
        line = f"\r{int(100 * done):3}% |{bar}| {counts} [{elapsed:.0f} s, {left} left]  "
        print(line, end="\n" if done == 1 else "", file=sys.stderr, flush=True)
