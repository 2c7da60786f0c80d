"""Guess how often each statement runs. What hardly counts is compiled with less effort."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxip.compiler import ir

# Trips of the longest `while`, of any other, and of a `for` whose bounds only the data tell.
MAIN_TRIPS, OTHER_TRIPS, UNKNOWN_TRIPS = 16, 1.5, 8
COLD_SHARE = 0.08  # Of all the work.
MOST_COLD_RUNS = 8  # A statement that runs more often soon repays its optimisation.


class Usage(NamedTuple):
    """How a program is called, which tells what its speed is worth beside its compilation."""

    overhead: int = 0
    """Of each call, in statements. It makes the speed of all others count for less."""
    urgency: float = 1.0
    """It divides the share of the work that may be cold."""


USUAL = Usage()


class Heat:
    def __init__(self, body: Sequence[ir.Statement], usage: Usage = USUAL) -> None:
        self._lengths: dict[ir.Statement, int] = {}
        loops = [each for each in body if type(each) is ir.While]
        self._main = max(loops, key=self.length, default=None)
        self._works: dict[ir.Statement, float] = {}
        self._open_ended: set[ir.Statement] = set()
        total = max(1.0, self._work(body, 1.0, None))
        most_runs = MOST_COLD_RUNS * (1 + usage.overhead / total)
        budget, self._cold = COLD_SHARE / usage.urgency * (total + usage.overhead), set()
        runs = {section: work / self.length(section) for section, work in self._works.items()}
        for section in sorted(runs, key=runs.__getitem__):
            is_light = runs[section] <= most_runs and section not in self._open_ended
            if is_light and (budget := budget - self._works[section]) >= 0:
                self._cold.add(section)

    def length(self, statement: ir.Statement) -> int:
        """Of its text, in statements."""
        if not hasattr(statement, "body"):
            return 1
        if statement not in self._lengths:
            self._lengths[statement] = 1 + sum(map(self.length, ir.children(statement)))
        return self._lengths[statement]

    def is_cold(self, statement: ir.Statement) -> bool:
        if type(statement) is ir.Section:
            return statement in self._cold
        return all(map(self.is_cold, ir.children(statement)))

    def _work(self, body: Sequence[ir.Statement], runs: float, section: ir.Section | None) -> float:
        total = runs * len(body)
        for each in body:
            if type(each) is ir.Section:
                self._works[each] = self._work(each.body, runs, each)
                total += self._works[each]
            elif hasattr(each, "body"):
                total += self._work(ir.children(each), runs * self._trips(each, section), section)
        return total

    def _trips(self, statement: ir.Statement, section: ir.Section | None) -> float:
        if isinstance(statement, ir.If):
            return statement.share
        if not isinstance(statement, ir.For):
            return MAIN_TRIPS if statement is self._main else OTHER_TRIPS
        if isinstance(statement.start, ir.Literal) and isinstance(statement.stop, ir.Literal):
            return statement.stop.value - statement.start.value
        self._open_ended.update([section] if section else ())
        return UNKNOWN_TRIPS
