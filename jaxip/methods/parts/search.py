"""Backtracking along a path of trial points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.loops import repeat
from jaxip.methods.parts.iterate import Point

MAX_BACKTRACKS = 30


class Trial(NamedTuple):
    point: Point
    fraction: Array
    """How far along the path the point lies, from zero to one."""
    change: Array
    """In the merit function."""
    accepted: Array
    evaluations: Array
    extra: Any = None

    @classmethod
    def none(cls, here: Point, extra: Any = None) -> "Trial":
        """No move, and no success."""
        zero = scalar(0, here.primal)
        return cls(here, zero, zero, flag(False), count(0), extra)

    def after(self, earlier: "Trial") -> "Trial":
        return self._replace(evaluations=self.evaluations + earlier.evaluations)


def backtrack(
    attempt: Callable[[Array], Trial],
    none: Trial,
    first: Array,
    wanted: Array,
    shrink: Callable[[Trial], Array] = lambda trial: trial.fraction / 2,
    limit: int = MAX_BACKTRACKS,
) -> Trial:
    """Try fractions from `first` down until one is accepted. Return `none` if none is."""

    def again(last: Trial) -> Trial:
        return attempt(jnp.where(last.evaluations == 0, first, shrink(last))).after(last)

    found = repeat(lambda trial: wanted & ~trial.accepted, again, none, limit)
    return select(found.accepted, found, none._replace(evaluations=found.evaluations))
