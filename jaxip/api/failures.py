"""What the host does about the instances that fail. The others neither wait nor compile for it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxip.api import compilation, retry, starts
from jaxip.api.options import Choices
from jaxip.api.solvers import Solvers
from jaxip.engine import kinks
from jaxip.engine.driver import Instance
from jaxip.engine.outcome import Outcome
from jaxip.jaxutil import watches
from jaxip.jaxutil.routine import Extras
from jaxip.methods.protocol import Method
from jaxip.model.program import Program
from jaxip.report import iteration_table, places
from jaxip.runtime import dispatch
from jaxip.solution import Solution
from jaxip.status import Fault

CAPACITIES = 4, 16, 64, 256  # A batch's failures are solved in chunks of one of these sizes.
MOST_NAMED = 3  # Operations that switch at one kink.


def is_due(status: Any, iterations: Any, max_iter: Any, retries: bool, has_kinks: bool) -> Any:
    """Whether the host may have something to do for each instance."""
    suspect = kinks.is_suspect(status, iterations) & has_kinks
    return suspect | retry.is_due(status, iterations, max_iter) & retries


def kink_finder(program: Program) -> Callable[..., dict[str, Any]] | None:
    """It is compiled when it is first called. The program's lines must be the problem's own."""
    near = functools.partial(kinks.near, program)
    return (
        compilation.jit(lambda *inputs: near(*inputs), True)
        if kinks.are_possible(program)
        else None
    )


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
    kinks_near: Callable[..., dict[str, Any]] | None
    """From `kink_finder`."""

    def adjusted(self, inputs: Sequence[Any], xp: Any) -> Sequence[Any]:
        if not self.choices.retries:
            return inputs
        instance = self.inputs.unflatten(inputs)
        steps = retry.first_steps(instance.settings.max_iter, xp)
        return jax.tree.leaves(_within(steps, instance))

    def is_due(self, inputs: Sequence[Any], outputs: Sequence[Any], xp: Any) -> Any:
        result, settings = self.outputs.unflatten(outputs), self.inputs.unflatten(inputs).settings
        wanted = self.choices.retries, self.kinks_near is not None
        return is_due(result.status, result.stats.iterations, xp.max(settings.max_iter), *wanted)

    def mended(self, inputs: list[Any], batched: list[bool], outputs: list[Any]) -> list[Any]:
        instance, flags = self.inputs.unflatten(inputs), self.inputs.unflatten(batched)
        result = self.outputs.unflatten(outputs)
        if self.choices.retries:
            attempt = functools.partial(self._attempt, instance, flags)
            result = retry.retried(result, attempt, instance.settings)
        return jax.tree.leaves(self._with_kinks(instance, flags, result))

    def _with_kinks(self, instance: Instance, flags: Instance, result: Any) -> Any:
        if self.kinks_near is None:
            return result
        solution = self._solution(result)
        notes, count = solution._noted_on_host, len(solution.status)

        def table(tree: Any) -> np.ndarray:
            leaves = (leaf.reshape(count, leaf[0].size) for leaf in jax.tree.leaves(tree))
            return np.hstack([notes.units[:, :0], *leaves])

        points = table(solution.x), table(solution._row_multipliers), notes.units
        suspect = kinks.is_suspect(solution.status, solution.stats.iterations)
        for row in np.flatnonzero(suspect & (notes.fault != Fault.PATTERN)):
            parameters = _at(row, instance.parameters, flags.parameters)
            found = self.kinks_near(parameters, *(each[row] for each in points))
            if labels := [label for label, switches in found.items() if switches]:
                notes.fault[row] = Fault.KINK
                notes.fault_index[row] = places.number_of(" or ".join(labels[:MOST_NAMED]))
        return retry.with_notes(result, notes)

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
        return self.outputs.unflatten(a[None] for a in self._run(choices, instance, flags, None))

    def _in_chunks(self, choices: Choices, instance: Instance, flags: Any, total: int) -> Any:
        capacity = next((size for size in CAPACITIES if total <= size), CAPACITIES[-1])

        def chunk(first: int) -> list[np.ndarray]:
            cut = _at(np.minimum(np.arange(first, first + capacity), total - 1), instance, flags)
            count = min(capacity, total - first)
            return [leaf[:count] for leaf in self._run(choices, cut, flags, np.int32(count))]

        return map(np.concatenate, zip(*map(chunk, range(0, total, capacity)), strict=True))

    def _run(self, choices: Choices, instance: Instance, flags: Any, count: Any) -> list[Any]:
        watches.pause(self.extras.ticket)  # Compiling does not count toward `max_time`.
        example, kept = _at(0, instance, flags), self.solvers.kept
        task = self.solvers.of(example, choices, count is not None).task
        if (key := (task, *jax.tree.leaves(flags))) not in kept:
            kept[key] = compilation.jit(lambda a, b: dispatch.run(task, a, flags, b), eager=True)
        extras = dataclasses.replace(self.extras, wanted=count)
        results = jax.block_until_ready(kept[key](instance, extras))
        return list(map(np.asarray, jax.tree.leaves(results)))


def _at(rows: Any, tree: Any, flags: Any) -> Any:
    return jax.tree.map(lambda leaf, wide: leaf[rows] if wide else leaf, tree, flags)


def _within(steps: Any, instance: Instance) -> Instance:
    return instance._replace(settings=instance.settings._replace(max_iter=steps))
