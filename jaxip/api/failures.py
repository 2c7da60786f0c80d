"""What the host does about the instances that fail. The others neither wait nor compile for it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxip.api import compilation, retry, starts
from jaxip.api.options import Choices
from jaxip.api.solvers import Solvers
from jaxip.engine.driver import Instance
from jaxip.engine.outcome import Outcome
from jaxip.jaxutil import watches
from jaxip.jaxutil.routine import Extras
from jaxip.methods.protocol import Method
from jaxip.model import kinks
from jaxip.model.program import Program
from jaxip.report import iteration_table, places
from jaxip.report.log import Logger
from jaxip.runtime import dispatch
from jaxip.solution import Solution
from jaxip.status import Fault, Status

CAPACITIES = 4, 16, 64, 256  # A batch's failures are solved in chunks of one of these sizes.
MOST_NAMED = 3  # Operations that switch at one kink.


def is_due(status: Any, iterations: Any, max_iter: Any, retries: bool, has_kinks: bool) -> Any:
    """Whether the host may have something to do for each instance."""
    suspect = kinks.is_suspect(status, iterations) & has_kinks
    return suspect | retry.is_due(status, iterations, max_iter) & retries


class KinkFinder(NamedTuple):
    """The functions of `kinks`, for one program. Each is compiled when it is first called."""

    near: Callable[..., dict[str, Any]]
    crossings: Callable[..., tuple[Any, Any]]


def kink_finder(program: Program) -> KinkFinder | None:
    """The program's lines must be the problem's own."""
    if not kinks.are_possible(program):
        return None
    parts = (functools.partial(each, program) for each in (kinks.near, kinks.crossings))
    return KinkFinder._make(compilation.jit(part, eager=True) for part in parts)


@dataclasses.dataclass(frozen=True, eq=False)
class Failures:
    """The `Review` of a solve."""

    solvers: Solvers
    choices: Choices
    inputs: Any
    """The pytree structure of an `Instance`."""
    outputs: Any
    """That of an `Outcome` or a `Solution`."""
    extras: Extras
    """Those of an eager call."""
    finder: KinkFinder | None

    def adjusted(self, inputs: Sequence[Any], xp: Any) -> Sequence[Any]:
        if not self.choices.retries:
            return inputs
        instance = self.inputs.unflatten(inputs)
        steps = retry.first_steps(instance.settings.max_iter, xp)
        return jax.tree.leaves(_within(steps, instance))

    def is_due(self, inputs: Sequence[Any], outputs: Sequence[Any], xp: Any) -> Any:
        result, settings = self.outputs.unflatten(outputs), self.inputs.unflatten(inputs).settings
        wanted = self.choices.retries, self.finder is not None
        return is_due(result.status, result.stats.iterations, xp.max(settings.max_iter), *wanted)

    def mended(self, inputs: list[Any], batched: list[bool], outputs: list[Any]) -> list[Any]:
        instance, flags = self.inputs.unflatten(inputs), self.inputs.unflatten(batched)
        result = self.outputs.unflatten(outputs)
        if self.choices.retries:
            attempt = functools.partial(self._attempt, instance, flags)
            result = retry.retried(result, attempt, instance.settings)
        return jax.tree.leaves(self._with_kinks(instance, flags, result))

    def _with_kinks(self, instance: Instance, flags: Instance, result: Any) -> Any:
        if self.finder is None:
            return result
        solution = self._solution(result)
        notes, count = solution._noted_on_host, len(solution.status)

        def table(tree: Any) -> np.ndarray:
            leaves = (leaf.reshape(count, leaf[0].size) for leaf in jax.tree.leaves(tree))
            return np.hstack([notes.units[:, :0], *leaves])

        points = table(solution.x), table(solution._row_multipliers), notes.units
        suspect = kinks.is_suspect(solution.status, solution.stats.iterations)
        went_on = (solution.stats.iterations >= kinks.TRAIL) & (
            solution.status != Status.INFEASIBLE
        )
        for row in np.flatnonzero(suspect & (notes.fault != Fault.PATTERN)):
            own, (x, *rest) = _at(row, instance, flags), (each[row] for each in points)
            found = self.finder.near(own.parameters, x, *rest)
            if not any(found.values()) and went_on[row] and not self.extras.timed:
                often, where = self.finder.crossings(own.parameters, self._trail(own, x))
                spots = np.asarray(where)[np.asarray(often)]
                looks = (self.finder.near(own.parameters, spot, *rest) for spot in spots)
                found = next((each for each in looks if any(each.values())), {})
            if labels := [label for label, switches in found.items() if switches]:
                notes.fault[row] = Fault.KINK
                notes.fault_index[row] = places.number_of(" or ".join(labels[:MOST_NAMED]))
        return retry.with_notes(result, notes)

    def _trail(self, instance: Instance, x: np.ndarray) -> np.ndarray:
        """The iterates of a short solve from `x`, once it has settled down."""
        logger = Logger(kinks.TRAIL + 1, pads_with_nan=False)
        recording = dataclasses.replace(
            self, solvers=dataclasses.replace(self.solvers, eager=False)
        )
        steps = np.asarray(kinks.TRAIL, x.dtype)
        instance = _within(steps, instance._replace(start=cast(Any, ([x], None))))
        choices, flags = (
            dataclasses.replace(self.choices, logger=logger),
            jax.tree.map(lambda _: False, instance),
        )
        outcome = recording._run(choices, instance, flags, None)
        lines = np.arange(kinks.SETTLING, kinks.TRAIL + 1)
        return outcome.history.x[np.minimum(lines, outcome.stats.iterations)]

    @property
    def _ticket(self) -> int:
        return int(self.extras.ticket or watches.NO_TICKET)

    def _solution(self, result: Any) -> Solution:
        return result.solution(self.solvers.program) if isinstance(result, Outcome) else result

    def _attempt(
        self, instance: Instance, flags: Instance, rows: np.ndarray, steps: np.ndarray, how: Any
    ) -> Any:
        choices, is_batch = self.choices, any(jax.tree.leaves(flags))
        instance = _at(rows, instance, flags)
        own = (lambda a: a) if is_batch else (lambda a: a[0])
        instance, flags = _within(own(steps), instance), _within(is_batch, flags)
        if isinstance(how, Method):
            if watches.remaining(self._ticket) <= 0:
                return None
            choices = dataclasses.replace(choices, method=how)
        else:
            earlier = self._solution(how)
            start = jax.tree.map(own, (jax.tree.leaves(earlier.x), starts.trimmed(earlier)))
            instance = instance._replace(start=start)
            flags = flags._replace(start=jax.tree.map(lambda _: is_batch, start))
        if choices.logger.verbose:
            iteration_table.print_try(type(choices.method).__name__, isinstance(how, Method))
        if is_batch:
            return self.outputs.unflatten(self._in_chunks(choices, instance, flags, len(rows)))
        leaves = jax.tree.leaves(self._run(choices, instance, flags, None))
        return self.outputs.unflatten(leaf[None] for leaf in leaves)

    def _in_chunks(self, choices: Choices, instance: Instance, flags: Any, total: int) -> Any:
        capacity = next((size for size in CAPACITIES if total <= size), CAPACITIES[-1])

        def chunk(first: int) -> list[np.ndarray]:
            cut = _at(np.minimum(np.arange(first, first + capacity), total - 1), instance, flags)
            count = min(capacity, total - first)
            results = self._run(choices, cut, flags, np.int32(count))
            return [leaf[:count] for leaf in jax.tree.leaves(results)]

        return map(np.concatenate, zip(*map(chunk, range(0, total, capacity)), strict=True))

    def _run(self, choices: Choices, instance: Instance, flags: Any, count: Any) -> Any:
        watches.pause(self._ticket)  # Compiling does not count toward `max_time`.
        example, kept = _at(0, instance, flags), self.solvers.kept
        task = self.solvers.of(example, choices, count is not None).task
        if (key := (task, *jax.tree.leaves(flags))) not in kept:
            kept[key] = compilation.jit(lambda a, b: dispatch.run(task, a, flags, b), eager=True)
        extras = dataclasses.replace(self.extras, wanted=count)
        results = jax.block_until_ready(kept[key](instance, extras))
        return jax.tree.map(np.asarray, results)


def _at(rows: Any, tree: Any, flags: Any) -> Any:
    return jax.tree.map(lambda leaf, wide: leaf[rows] if wide else leaf, tree, flags)


def _within(steps: Any, instance: Instance) -> Instance:
    return instance._replace(settings=instance.settings._replace(max_iter=steps))
