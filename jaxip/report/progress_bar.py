"""Signs of life: a word before compiling, and the progress bar of a batch."""

import sys
import time
from typing import Any

BAR_WIDTH = 30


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
