"""A program's solver for some types of input, which is traced when it is first asked for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxip.api import identity, starts
from jaxip.api.assembly import assemble, load_of
from jaxip.api.options import Choices
from jaxip.engine.driver import Driver, Instance
from jaxip.engine.state import State
from jaxip.jaxutil import cache
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import Routine
from jaxip.model.program import Program
from jaxip.runtime.task import Load, Task


class Solver(NamedTuple):
    program: Program
    driver: Callable[[], Driver]
    """It analyses the program, which code from the cache has no need of."""
    task: Task


@dataclasses.dataclass(frozen=True, eq=False)
class Solvers:
    """Those of one program. An `eager` one gives a `Solution`'s leaves, and others an `Outcome`."""

    program: Program
    eager: bool
    kept: dict[Any, Any]

    def of(self, example: Instance, choices: Choices, batched: bool) -> Solver:
        """For instances of the types of `example`."""
        choices = dataclasses.replace(choices, retries=False)
        kinds, structure = jax.tree.flatten(jax.tree.map(jax.typeof, varying(example)))
        key = Solver, choices, *kinds, structure, batched, self.eager, jax.enable_x64.value
        if key not in self.kept:
            kinds = jax.tree.unflatten(structure, kinds)
            self.kept[key] = _solver(self.program, kinds, choices, batched, self.eager)
        return self.kept[key]


def has_mesh(kinds: PyTree) -> bool:
    meshes = jax.sharding.get_abstract_mesh(), *(k.sharding.mesh for k in jax.tree.leaves(kinds))
    return not all(mesh.empty for mesh in meshes)


def _solver(program: Program, kinds: Any, choices: Choices, batched: bool, eager: bool) -> Solver:
    driver = functools.cache(lambda: assemble(program, kinds.parameters, choices, batched))

    def start(instance: Any) -> State:
        return driver().start(instance._replace(start=starts.flattened(*instance.start)))

    def finish(instance: Instance, state: State) -> PyTree:
        outcome = driver().finish(instance, state)
        if estimate := program.integration_error:
            x = outcome.answer.primal[: program.variables]
            outcome = outcome._replace(integration_error=estimate(instance.parameters, x))
        # Nothing will ask for an eager call's derivative, and XLA is slow to compile even slices.
        return jax.tree.leaves(outcome.solution(program)) if eager else outcome

    def trace() -> tuple[Routine, Load]:
        # Every iteration counts toward `max_iter` or reaches a verdict, so the loop is bounded.
        routine = Routine.of_loop(start, lambda s: s.running, driver().advance, finish, kinds)
        return routine, load_of(driver())

    lasting = cache.folder() and choices.backend != "xla" and not choices.logger.verbose
    name = None
    if lasting and not has_mesh(kinds):
        x, warm = kinds.start
        earlier = warm and [jax.tree.leaves(part) for part in (*warm.multipliers, warm)]
        shapes = x, earlier, kinds.settings
        name = identity.of_solver(program, kinds.parameters, shapes, choices, batched, eager)
    return Solver(program, driver, Task(trace, choices.backend, name, eager))
