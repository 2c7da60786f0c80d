"""The host's side of a call from machine code: read the operands, compute, and write back."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.backends.native.access import Frame
from jaxip.compiler import ir
from jaxip.compiler.foreign import Callee, calls_user
from jaxip.compiler.ir import INDEX
from jaxip.jaxutil.host import spare_device


class Place(NamedTuple):
    """A buffer in the working memory."""

    offset: int
    held: np.dtype
    size: int
    lanes: int
    is_flag: bool

    def view(self, work: int) -> np.ndarray:
        """With a row for each lane."""
        memory: Any = ctypes.c_char * (self.size * self.lanes * self.held.itemsize)
        flat = np.frombuffer(memory.from_address(work + self.offset), self.held)
        return flat.reshape(self.size, self.lanes).T


class Site(NamedTuple):
    callee: Callee
    operands: Sequence[Place]
    results: Sequence[Place]
    lanes: int
    run: Callable[..., Any]
    """`callee`, compiled for all lanes at once, or for one if it calls the user's code."""
    x64: bool
    """A thread that the program starts has JAX's global setting, and not the caller's."""

    @classmethod
    def of(cls, call: ir.Call, frame: Frame) -> "Site":
        def place(buffer: ir.Buffer) -> Place:
            lanes = frame.width if frame.is_wide(buffer) else 1
            held = frame.held(buffer)
            return Place(frame.offsets[buffer], held, buffer.size, lanes, buffer.dtype != held)

        operands, results = ([*map(place, side)] for side in (call.operands, call.results))
        lanes = max((each.lanes for each in operands), default=1)
        together = lanes > 1 and not calls_user(call.callee.equation)
        axes = tuple(0 if each.lanes > 1 else None for each in operands) if together else None
        run = _compiled(call.callee, axes)
        return cls(call.callee, operands, results, lanes, run, jax.enable_x64.value)

    @property
    def calls_user(self) -> bool:
        return calls_user(self.callee.equation)

    @property
    def is_occasional(self) -> bool:
        """Whether it is a pure callback in a `cond`, as a check that raises an error is."""
        equation, *around = self.callee.equations
        in_branch = any(each.primitive.name == "cond" for each in around)
        return self.calls_user and in_branch and not equation.effects

    def answer(self, work: int, present: int) -> None:
        """`present` has a bit for each lane that takes part. The others may hold anything."""
        # Lanes past the end of a batch repeat its last instance.
        instances = Place(0, INDEX, 1, self.lanes, False).view(work)[:, 0].tolist()
        here = [lane for lane in range(self.lanes) if present >> lane & 1 or self.lanes == 1]
        firsts = {instances[lane]: lane for lane in reversed(here)}
        rows = [firsts.get(instance, here[0]) for instance in instances]
        with jax.enable_x64(self.x64), jax.core.eval_context(), jax.default_device(spare_device()):
            if self.lanes > 1 and not self.calls_user:
                found = self.run(*self._read(work, rows))
            else:
                each = {row: self.run(*self._read(work, row)) for row in sorted(set(rows))}
                found = list(zip(*(each[row] for row in rows), strict=True))
            if not found:
                jax.effects_barrier()
        for place, value in zip(self.results, found, strict=True):
            view = place.view(work)
            value = np.asarray(value).reshape(view.shape)
            view[...] = -value.astype(place.held) if place.is_flag else value

    def _read(self, work: int, rows: int | list[int]) -> list[np.ndarray]:
        def read(place: Place, kind: Any) -> np.ndarray:
            own = place.view(work)[rows if place.lanes > 1 else 0]
            return own.reshape((*own.shape[:-1], *kind.shape)).astype(kind.dtype)

        return list(map(read, self.operands, self.callee.operands))


@functools.lru_cache
def _compiled(callee: Callee, axes: tuple[int | None, ...] | None) -> Callable[..., Any]:
    return jax.jit(lambda *a: (callee if axes is None else jax.vmap(callee, axes))(*a))
