"""The variables of a control problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxip.jaxutil.arrays import PyTree

EXTRAS = "parameters", "violations", "grid"


class Trajectory(NamedTuple):
    """The `x` of an `OptimalControl` problem. Each leaf has a row per time.

    It always unpacks into these four fields. The properties are `None` unless the problem has them.
    """

    states: PyTree
    """`steps + 1` rows, from the initial state on."""
    controls: PyTree
    """`steps` rows."""
    duration: Any
    collocation: PyTree = None
    """With `scheme="radau"`: per step, the states at the `3 · substeps − 1` points within it."""

    @property
    def parameters(self) -> PyTree:
        """The unknown constants."""
        return _extra(self, "parameters")

    @property
    def violations(self) -> PyTree:
        """By how much the soft rows of `"path"` and `"final_path"` are broken."""
        return _extra(self, "violations")

    @property
    def grid(self) -> Any:
        """The ends of uneven steps, as fractions of the duration."""
        return _extra(self, "grid")

    @property
    def times(self) -> jax.Array:
        """Those of the states."""
        duration = jnp.asarray(self.duration, jnp.result_type(self.duration, 1.0))[..., None]
        nodes = jax.tree.leaves(self.states)[0].shape[duration.ndim - 1]
        even = jnp.linspace(0, 1, nodes, dtype=duration.dtype)
        grid = even if self.grid is None else self.grid
        return duration * jnp.broadcast_to(grid, (*duration.shape[:-1], nodes))


def _extra(plan: Trajectory, name: str) -> PyTree:
    return vars(plan)[name] if isinstance(plan, Extended) else None


class Extended(Trajectory):
    """A `Trajectory` with more leaves than the four that it unpacks into."""

    def __new__(cls, *fields: PyTree) -> "Extended":
        plan = super().__new__(cls, *fields[: len(cls._fields)])
        vars(plan).update(zip(EXTRAS, fields[len(cls._fields) :], strict=True))
        return plan

    def _asdict(self) -> dict[str, PyTree]:  # type: ignore[misc]
        return super()._asdict() | vars(self)

    def _replace(self, **changes: PyTree) -> "Extended":  # type: ignore[misc]
        fields = self._asdict()
        if unknown := set(changes) - set(fields):
            raise TypeError(f"A `Trajectory` has no fields {sorted(unknown)}.")
        return Extended(*(fields | changes).values())

    __replace__ = _replace

    def __reduce__(self) -> tuple[Any, ...]:
        return Extended, tuple(self._asdict().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Extended) and self._asdict() == other._asdict()

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = Trajectory.__hash__

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"Trajectory({fields})"


def extended(plan: Trajectory, **extras: PyTree) -> Trajectory:
    """`plan` with these properties changed. It is a plain `Trajectory` if it then has none."""
    values = [extras.get(name, _extra(plan, name)) for name in EXTRAS]
    return Trajectory(*plan) if all(each is None for each in values) else Extended(*plan, *values)


jax.tree_util.register_pytree_with_keys(
    Extended,
    lambda plan: ([(jax.tree_util.GetAttrKey(k), v) for k, v in plan._asdict().items()], None),
    lambda _, fields: Extended(*fields),
    lambda plan: ((*plan, *vars(plan).values()), None),
)
# These names are written into programs that `jax.export` serialises, so they must not change.
jax.export.register_namedtuple_serialization(Trajectory, serialized_name="jaxip.Trajectory")
jax.export.register_pytree_node_serialization(
    Extended,
    serialized_name="jaxip.ExtendedTrajectory",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)
