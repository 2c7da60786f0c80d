"""Tell whether a Python object has changed, however deep within it.

An object's hash does not: that of a plain instance is its address. So its contents are pickled
into a digest, which sees attributes, containers, arrays and the owners of bound methods.
"""

import hashlib
import pickle
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax

OF_JAX = "jax", "jaxlib"


def take(value: Any) -> Hashable | None:
    """Equal at two times only if `value` has not changed. `None` if it cannot be seen into."""
    if value is None or type(value) in (bool, int, str, bytes):
        return ()
    digest = hashlib.sha256()
    reader = _Reader(types.SimpleNamespace(write=digest.update))
    try:
        reader.dump(value)
    except Exception:  # An object's own pickling may fail in any way.
        return None
    return digest.digest(), tuple(reader.held)


class _Same:
    """Equal only to another hold on the same object, whose address it keeps from being reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _Reader(pickle.Pickler):
    """Holds on to code and to JAX's immutable objects, which pickle would name or refuse."""

    def __init__(self, sink: Any) -> None:
        super().__init__(sink, pickle.HIGHEST_PROTOCOL)
        self.held: dict[_Same, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise pickle.PicklingError("A tracer must not outlive its trace.")
        is_code = isinstance(value, types.FunctionType | type | types.ModuleType)
        if not (is_code or _is_of_jax(type(value))):
            return None
        is_new = _Same(value) not in self.held
        number = self.held.setdefault(_Same(value), len(self.held))
        return number, _data_in(value) if is_new and is_code and not _is_of_jax(value) else None


def _is_of_jax(code: Any) -> bool:
    home = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    return str(home).partition(".")[0] in OF_JAX


def _data_in(code: Any) -> Any:
    """What a function, a class or a module holds that can change."""
    if isinstance(code, types.FunctionType):
        cells = [cell.cell_contents for cell in code.__closure__ or ()]
        return cells, code.__defaults__, code.__kwdefaults__, vars(code)
    return [list(_attributes(owner)) for owner in getattr(code, "__mro__", [code])]


def _attributes(owner: Any) -> Iterable[tuple[str, Any]]:
    for name, value in vars(owner).items():
        is_code = callable(value) or hasattr(value, "__get__") or type(value) is types.ModuleType
        if not (is_code or name.startswith(("__", "_abc_"))):
            yield name, value
