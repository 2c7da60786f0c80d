"""A routine with its machine code. With that at hand, the routine need not even be traced."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxip.backends.native import batches, executable, target
from jaxip.backends.native.executable import Executable
from jaxip.backends.native.heat import USUAL, Usage
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil import cache
from jaxip.jaxutil.arrays import PyTree, in_full_precision
from jaxip.jaxutil.routine import Grid, Routine
from jaxip.jaxutil.staging import for_tracing
from jaxip.report.progress_bar import compiling

CPU_WORKING_SET = 2**15  # Matrix entries over all slots, which should stay in one core's cache.
CPU_SLOTS = (8, 256)
ACCELERATOR_WORKING_SET = 2**25
ACCELERATOR_SLOTS = (8, 2**16)
# For one instance at a time. The Python around an eager call takes as long as many statements,
# and whoever jits the call wants each answer soon.
EAGER_ALONE, JITTED_ALONE = Usage(overhead=2_000_000), Usage(urgency=8.0)


@dataclasses.dataclass(frozen=True)
class Load:
    """How heavy one instance is."""

    entries: int = 1
    """About how many numbers it works on."""
    calls_library: bool = False
    """Whether XLA has LAPACK factor its matrices, which that does one by one."""

    def width(self, total: int, on_cpu: bool) -> int:
        """How many instances XLA's kernels should work on at once."""
        fewest, most = CPU_SLOTS if on_cpu else ACCELERATOR_SLOTS
        fitting = (CPU_WORKING_SET if on_cpu else ACCELERATOR_WORKING_SET) // self.entries
        width = min(most, max(fewest, fitting // fewest * fewest))
        return max(1, min(total, width)) if isinstance(total, int) else width


class Task:
    """Tasks of one `identity` compute alike, in any process. They have no effects."""

    def __init__(
        self,
        trace: Callable[[], tuple[Routine, Load]],
        backend: str | None,
        identity: str | None = None,
        eager: bool = False,
    ) -> None:
        """If only `eager` calls run it, the `identity` must say so."""
        self.backend, self._identity, self._eager = backend, identity, eager
        self._trace, self._x64 = trace, jax.enable_x64.value
        self._code: dict[Hashable, Executable] = {}
        self.effects: frozenset[Any] = frozenset()
        if identity and (known := cache.load(identity)):
            self.results: PyTree = jax.tree.map(_kind, known)
            return
        self.results = jax.tree.unflatten(self.routine.result, self.routine.finish.out_avals)
        self.effects = self.routine.effects
        if identity:
            cache.save(identity, jax.tree.map(_Result.of, self.results))

    @functools.cached_property
    def _traced(self) -> tuple[Routine, Load]:
        with jax.enable_x64(self._x64), compiling("tracing"):
            return for_tracing(in_full_precision(self._trace))()

    @property
    def routine(self) -> Routine:
        return self._traced[0]

    @property
    def load(self) -> Load:
        return self._traced[1]

    def code(self, grid: Grid) -> Executable:
        """It raises `Unsupported` if there can be none."""
        if obstacle := executable.obstacle():
            raise Unsupported(obstacle)
        if (pattern := batches.pattern(grid)) not in self._code:
            key = (
                self._identity
                and f"{self._identity} {pattern} {executable.generator(target.host())}"
            )
            if not (code := key and cache.load(key)):
                function = batches.function(self.routine, grid, self.load.entries)
                alone = EAGER_ALONE if self._eager else JITTED_ALONE
                usage = alone if grid.total < batches.FEWEST_SIDE_BY_SIDE else USUAL
                code = executable.build(*function, sparse=True, usage=usage)
                if key and not code.sites:
                    cache.save(key, code)
            self._code[pattern] = code
        return self._code[pattern]


@dataclasses.dataclass(frozen=True)
class _Result:
    shape: tuple[int, ...]
    dtype: Any

    @classmethod
    def of(cls, kind: Any) -> "_Result":
        return cls(kind.shape, kind.dtype)


def _kind(result: _Result) -> Any:
    return jax.core.ShapedArray(result.shape, result.dtype)
