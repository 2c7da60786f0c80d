"""Say how a call would run."""

import dataclasses
import math
from typing import Any

import jax

from jaxip.api import compilation, tasks
from jaxip.api.options import read
from jaxip.api.solve_batch import mark
from jaxip.backends.native import batches, executable, target
from jaxip.compiler.graph import Unsupported
from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.routine import Grid
from jaxip.model import inputs
from jaxip.model.sparsity import structure
from jaxip.problem import Problem
from jaxip.runtime import dispatch, fallback, launches
from jaxip.runtime.fallback import Departure
from jaxip.runtime.task import Task

UNITS = "B", "kB", "MB", "GB", "TB"
# XLA holds a factorisation, the derivatives and their copies for each slot.
XLA_COPIES = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """How a call would run. It prints as a short report.

    Attributes:
        backend: `"native"` or `"xla"`.
        left_to_xla: The model's operations that are not native. Each has an `operation`, a `line`
            of source and a `reason`.
        instances: How many are solved.
        jacobian_nonzeros, hessian_nonzeros: `None` where the pattern cannot be found.
        memory: Roughly the bytes that the solve needs, with its results and without its inputs.
    """

    backend: str
    left_to_xla: list[Departure] = dataclasses.field(hash=False)
    instances: int
    variables: int
    equalities: int
    inequalities: int
    jacobian_nonzeros: int | None
    hessian_nonzeros: int | None
    method: str
    linear_solver: str
    memory: int

    def __repr__(self) -> str:
        counts = self.jacobian_nonzeros, self.hessian_nonzeros
        jacobian, hessian = ("unknown" if count is None else f"{count:,}" for count in counts)
        power = min(int(math.log10(max(self.memory, 1))) // 3, len(UNITS) - 1)
        lines = {
            "back end": self.backend,
            "left to XLA": "\n".ljust(16).join(map(str, self.left_to_xla)) or "nothing",
            "instances": f"{self.instances:,}",
            "sizes": f"{self.variables:,} variables, {self.equalities:,} equalities, "
            f"{self.inequalities:,} inequalities",
            "nonzeros": f"{jacobian} in the Jacobian, {hessian} in the Hessian",
            "method": self.method,
            "linear solver": self.linear_solver,
            "memory": f"about {self.memory / 1000**power:.0f} {UNITS[power]}",
        }
        return "\n".join(f"{name:15}{text}" for name, text in lines.items())


def explain(
    problem: Problem, x0: PyTree, *args: PyTree, in_axes: Any = None, **options: Any
) -> Explanation:
    """How `solve` would run this call or, with `in_axes`, how `solve_batch` would.

    It solves nothing. It takes about as long as compiling does before LLVM begins.

    Example:
        >>> problem = jaxip.Problem(lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x) - 1) ** 2))
        >>> report = jaxip.explain(problem, jnp.ones(4))
        >>> print(report.backend, [each.operation for each in report.left_to_xla])
        native ['fft']
    """
    operands = (inputs.as_point(x0), *args)
    if in_axes is not None:
        operands, _ = mark(operands, in_axes)
        options = {name: a for name, a in options.items() if name not in ("mesh", "progress")}
    choices, settings = read(**options)
    return compilation.run(problem, _explain, operands[0], operands[1:], choices, settings)


def _explain(
    problem: compilation.Traceable,
    layout: compilation.Layout,
    arrays: compilation.Arrays,
    settings: Settings,
) -> Explanation:
    stacked, flags = compilation.unstacked(arrays)
    wide = flags if any(jax.tree.leaves(flags)) else None
    call = tasks.prepare(problem, layout, stacked, settings, wide, False)
    solver, instance, batched = call.solver(layout), call.instance, call.batched
    program, driver, grid = solver.program, solver.driver(), dispatch.grid_of(instance, batched)
    backend, departures, work = _way(solver.task, grid, program.dtype.itemsize)
    types = solver.task.routine.start.in_avals[: len(instance.parameters)]
    twice = structure.has_hessian(program, types)
    patterns = (
        structure.jacobian(program, types),
        structure.hessian(program, types) if twice else None,
    )
    jacobian, hessian = (None if pattern is None else int(pattern.nnz) for pattern in patterns)
    results = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(solver.task.results))
    return Explanation(
        backend,
        departures,
        grid.total,
        program.variables,
        program.equalities,
        program.inequalities,
        jacobian,
        hessian,
        type(layout.choices.method).__name__,
        type(driver.solver).__name__.replace("Analysed", "Sparse"),
        work + grid.total * results,
    )


def _way(task: Task, grid: Grid, itemsize: int) -> tuple[str, list[Departure], int]:
    """The back end, what leaves the native one, and the bytes of working memory."""
    on_cpu, departures = jax.default_backend() == "cpu", []
    platform = "cuda" if jax.default_backend() == "gpu" and launches.has_card() else None
    if launches.is_wanted(task, "cpu" if on_cpu else platform):
        return str(task.backend), [], launches.kernel_of(task, grid).memory(grid.total)
    if on_cpu and task.backend != "xla":
        try:
            if obstacle := executable.obstacle():
                raise Unsupported(obstacle)
            function = batches.function(task.routine, grid, task.load.entries)
            code = executable.render(*function, True, target.host())
        except Unsupported as error:
            departures = [fallback.of_solve(error)]
        else:
            work = code.work * executable.threads(code, grid.total) + len(code.constants)
            return "native", fallback.of_calls(code.sites), work
    slots = task.load.width(grid.total, on_cpu)
    return "xla", departures, XLA_COPIES * slots * task.load.entries * itemsize
