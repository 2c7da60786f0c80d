"""CUTEst problems as JAX or CasADi functions, from the S2MPJ files in `optiprofiler==2.0.0`.

    model = load("HS71", jax_ops())   # or load("DTOC5", casadi_ops(), 1000) for a larger size
    model.f(x), model.eq(x) == 0, model.ineq_lower <= model.ineq(x) <= model.ineq_upper

S2MPJ (Gratton and Toint) states a problem as groups of small scalar element functions.
Each element type runs here once, on vectors that hold all its elements. A problem whose
elements branch on a value raises `Unsupported`.
"""

import importlib
import importlib.util
import inspect
import operator
import sys
import textwrap
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse

S2MPJ = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"
MATH = (
    "sin cos tan exp log log10 sqrt arctan arctan2 arccos arcsin sinh cosh tanh sign fabs".split()
)


class Unsupported(Exception):
    """The problem cannot be written as straight-line array code."""


def jax_ops():
    import jax
    import jax.numpy as jnp

    return SimpleNamespace(
        **{name: getattr(jnp, name) for name in MATH},
        const=jnp.asarray,
        sum=jnp.sum,
        cat=lambda parts: jnp.concatenate([jnp.atleast_1d(part) for part in parts]),
        take=lambda v, index: v[index],
        segsum=jax.ops.segment_sum,
    )


def casadi_ops():
    import casadi as ca

    def segsum(v, index, size):
        pattern = ca.Sparsity.triplet(size, len(index), index.tolist(), list(range(len(index))))
        return ca.mtimes(ca.DM(pattern, 1), v)

    return SimpleNamespace(
        **{name: getattr(ca, name.replace("arc", "a")) for name in MATH},
        const=ca.DM,
        sum=ca.sum1,
        cat=lambda parts: ca.vertcat(*parts),
        take=lambda v, index: v[index.tolist(), 0] if len(index) else ca.SX(0, 1),
        segsum=segsum,
    )


class _Column:
    """One scalar of an element function, for every element of its type at once."""

    def __init__(self, value):
        self.value = value

    def __neg__(self):
        return _Column(-self.value)

    def __pos__(self):
        return self

    def __pow__(self, power):
        power = _unwrap(power)
        whole = isinstance(power, float) and power.is_integer()  # x**2.0 has no derivatives at 0
        return _Column(self.value ** (int(power) if whole else power))

    def _branch(self, *_):
        raise Unsupported("an element function branches on a value")

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __int__ = __float__ = _branch


def _unwrap(value):
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.value if isinstance(value, _Column) else float(value)


def _add_arithmetic():
    for name in ("add", "sub", "mul", "truediv", "pow"):
        op = getattr(operator, name)
        setattr(_Column, f"__r{name}__", lambda a, b, op=op: _Column(op(_unwrap(b), a.value)))
        if name != "pow":
            setattr(_Column, f"__{name}__", lambda a, b, op=op: _Column(op(a.value, _unwrap(b))))


_add_arithmetic()


def _column_numpy(ops):
    def lift(name):
        def call(*args):
            args = [_unwrap(arg) for arg in args]
            if all(isinstance(arg, float) for arg in args):
                return getattr(np, name)(*args)
            return _Column(getattr(ops, name)(*args))

        return call

    return SimpleNamespace(
        **{name: lift(name) for name in MATH},
        abs=lift("fabs"),
        absolute=lift("fabs"),
        zeros=lambda shape: np.zeros(shape, object),
        arange=np.arange,
        array=np.array,
        pi=np.pi,
    )


def _run(source, kind, argument, params, ops):
    """Evaluate the element or group function `kind`; `params` has a row per element."""
    text = textwrap.dedent(inspect.getsource(getattr(source, kind)))
    scope = {"np": _column_numpy(ops), "to_scalar": lambda v: np.ravel(v)[0]}
    exec(text.replace("import numpy as np", "pass").replace("@staticmethod", ""), scope)
    columns = [
        float(column[0]) if np.ptp(column) == 0 else _Column(ops.const(column))
        for column in np.array(params, float).T
    ]
    owner = SimpleNamespace(**{**vars(source), "elpar": [columns], "grpar": [columns]})
    try:
        return _unwrap(scope[kind](owner, 1, argument, 0)) + ops.const(np.zeros(len(params)))
    except (AttributeError, IndexError, TypeError) as error:
        raise Unsupported(f"{kind}: {error}") from error


def _entry(source, table, index, default):
    values = getattr(source, table, ())
    return default if index >= len(values) or values[index] is None else values[index]


def _groups(source, ids, ops):
    """Return the function from x to the values of the groups `ids`."""
    ids = np.asarray(ids, int)
    linear = scipy.sparse.lil_matrix(getattr(source, "A", (1, 1)))
    linear.resize(max(linear.shape[0], ids.max(initial=0) + 1), source.n)
    linear = linear.tocsr()[ids].tocoo()
    constant = np.array([np.ravel(_entry(source, "gconst", g, 0))[0] for g in ids], float)
    scale = np.array([_entry(source, "gscale", g, 1) or 1 for g in ids], float)
    elements, outer = defaultdict(list), defaultdict(list)
    for row, g in enumerate(ids):
        outer[_entry(source, "grftype", g, "TRIVIAL")].append(row)
        for k, e in enumerate(_entry(source, "grelt", g, ())):
            weights = _entry(source, "grelw", g, None)
            elements[source.elftype[int(e)]].append(
                (row, int(e), 1 if weights is None else weights[k])
            )

    def evaluate(x):
        inner = -ops.const(constant)
        if linear.nnz:
            inner += ops.segsum(
                ops.take(x, linear.col) * ops.const(linear.data), linear.row, len(ids)
            )
        for kind, uses in elements.items():
            rows, used, weights = map(np.array, zip(*uses, strict=True))
            variables = np.array([source.elvar[e] for e in used], int).T
            argument = np.array([[_Column(ops.take(x, v))] for v in variables])
            values = _run(
                source, kind, argument, [_entry(source, "elpar", e, ()) for e in used], ops
            )
            inner += ops.segsum(values * ops.const(weights.astype(float)), rows, len(ids))
        parts = []
        for kind, rows in outer.items():
            part = ops.take(inner, np.array(rows)) if len(outer) > 1 else inner
            if kind != "TRIVIAL":
                params = [_entry(source, "grpar", ids[row], ()) for row in rows]
                part = _run(source, kind, _Column(part), params, ops)
            parts.append(part)
        if len(parts) > 1:
            parts = [ops.take(ops.cat(parts), np.argsort(np.concatenate(list(outer.values()))))]
        return parts[0] / ops.const(scale) if parts else ops.const(np.zeros(0))

    return evaluate


def load(name, ops, *size):
    """Return the problem `name`; `size` holds its S2MPJ size arguments, if any."""
    if str(S2MPJ / "src") not in sys.path:
        sys.path.append(str(S2MPJ / "src"))
    source = getattr(importlib.import_module(f"python_problems.{name}"), name)(*size)
    source.getglobs()

    def bound(table):
        values = np.ravel(getattr(source, table, [])).astype(float)
        return np.where(abs(values) >= 1e19, np.copysign(np.inf, values), values)

    rows, low, high = (
        np.asarray(getattr(source, "congrps", []), int),
        bound("clower"),
        bound("cupper"),
    )
    equal = low == high
    terms, eq = (_groups(source, ids, ops) for ids in (getattr(source, "objgrps", []), rows[equal]))
    square = scipy.sparse.coo_matrix(getattr(source, "H", (1, 1)))

    def f(x):
        value = ops.sum(terms(x))
        if square.nnz:
            value += (
                ops.sum(ops.take(x, square.row) * ops.take(x, square.col) * ops.const(square.data))
                / 2
            )
        return value

    return SimpleNamespace(
        name=name,
        source=source,
        x0=np.ravel(source.x0).astype(float),
        lower=bound("xlower"),
        upper=bound("xupper"),
        f=f,
        eq=lambda x: eq(x) - ops.const(low[equal]),
        ineq=_groups(source, rows[~equal], ops),
        ineq_lower=low[~equal],
        ineq_upper=high[~equal],
        is_equality=equal,
    )
