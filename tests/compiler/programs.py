"""Random JAX programs. Each generator takes a seed, and gives a function and a batch for it."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxip.jaxutil import zeros
from jaxip.jaxutil.branches import rarely

INTEGERS = [np.dtype(name) for name in "i4 i4 i8 i1 i2 u1 u4 u8".split()]
LENGTHS = [1, 2, 3, 5, 7, 8, 9, 13, 16, 19, 37]
LARGEST = 6
DEEPEST = 3
INSTANCES = 19


def numbers(rng, shape, dtype, wild):
    """Small ones, of which about the share `wild` are extreme."""
    small = rng.integers(-LARGEST, LARGEST + 1, shape)
    if dtype.kind == "b":
        return np.asarray(small > 0)
    if dtype.kind == "f":
        extreme = np.array([np.inf, -np.inf, np.nan, -0.0], dtype)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        extreme = np.array([low, high, high - 1, high // 3, 100], dtype)
    small = np.asarray(abs(small) if dtype.kind == "u" else small).astype(dtype)
    return np.where(rng.random(shape) < wild, rng.choice(extreme, shape), small)


def tidy(value):
    return jnp.floor(jnp.clip(value, -LARGEST, LARGEST)) if value.dtype.kind == "f" else value


def exact(seed):
    """Its floats stay small whole numbers, so that no result is rounded."""
    closed, batch = _written(Writer, seed, 25)
    return jaxpr_as_fun(closed), batch


def marked(seed):
    """The same, as a model whose zeros may be dropped wherever they have no mark."""
    closed, batch = _written(ModelWriter, seed, 25)
    return jaxpr_as_fun(zeros.mark(closed, 0)), batch


def differentiated(seed):
    """A gradient, and the Hessian's products with some unit vectors."""
    rng = np.random.default_rng(seed)
    a, b = map(int, rng.choice(LENGTHS[:-1], 2))
    shapes, size = [(), (a,), (b,), (a, b), (b, a), (b, b), (2, a, 3)], a * b
    batch = [rng.normal(size=(INSTANCES, size)), rng.integers(-9, 9, (INSTANCES, a))]

    def model(x, places):
        writer = SmoothWriter(rng, [x.dtype], shapes, [x.reshape(a, b), x[:a], x[-b:]], 0)
        writer.places = places
        writer.write(8)
        return sum(jnp.sum(jnp.sin(value)) for value in writer.values[-3:])

    objective = jaxpr_as_fun(jax.make_jaxpr(model)(*(array[0] for array in batch)))

    def derivatives(x, places):
        slope, product = jax.linearize(jax.grad(lambda x: objective(x, places)[0]), x)
        return slope, jax.vmap(product)(np.eye(size)[:: 1 + size // 6])

    return derivatives, batch


def _written(kind, seed, steps):
    rng = np.random.default_rng(seed)
    floats = [np.dtype(name) for name in [["f8"], ["f4"], ["f8", "f4"]][seed % 3]]
    types = floats * 2 + [np.dtype(bool), *(INTEGERS[i] for i in rng.integers(8, size=2))]
    a, b = map(int, rng.choice(LENGTHS, 2))
    shapes = [(), (a,), (b,), (a, b), (b, a), (b, b), (2, a, 3)]
    kinds = [((), types[0]), ((), types[-1]), ((a, b), types[0]), ((a,), types[-2])]
    kinds += [(shapes[rng.integers(7)], types[rng.integers(len(types))]) for _ in range(3)]
    wild = {"f": 0.01 * (seed % 2), "b": 0, "i": 0.2, "u": 0.2}
    batch = [numbers(rng, (INSTANCES, *shape), t, wild[t.kind]) for shape, t in kinds]
    batch[1:] = [a if rng.random() < 0.6 else np.broadcast_to(a[0], a.shape) for a in batch[1:]]

    def program(*inputs):
        writer = kind(rng, types, shapes, inputs, 0)
        writer.write(steps)
        return [writer.values[-1], *(writer.any() for _ in range(7))]

    return jax.make_jaxpr(program)(*(array[0] for array in batch)), batch


class Writer:
    """Adds values to a scope, each from earlier ones."""

    rarely, tidy = staticmethod(rarely), staticmethod(tidy)

    def __init__(self, rng, types, shapes, values, depth):
        self.rng, self.types, self.shapes = rng, types, shapes
        self.values, self.depth = list(values), depth

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def write(self, steps):
        kinds = [self.arithmetic] * 4 + [self.choice, self.choice, self.conversion, self.move]
        kinds += [self.move, self.reduction, self.product, self.read, self.update, self.update]
        kinds += [self.branch, self.repeat, self.scan, self.mapped] * (self.depth < DEEPEST)
        for _ in range(steps):
            self.values += jax.tree.leaves(self.pick(kinds)())

    # Operands.

    def any(self):
        """Recent values are likelier, so that most of the program is needed."""
        return self.values[-min(len(self.values), self.rng.geometric(0.15))]

    def array(self):
        value = self.any()
        return value if value.ndim else self.like(self.pick(self.shapes[1:]), value.dtype)

    def like(self, shape, dtype):
        if self.rng.random() < 0.15:
            constant = numbers(self.rng, self.pick([(), shape]), np.dtype(dtype), 0.02)
            return jnp.broadcast_to(constant, shape)
        options = [self.any() for _ in range(3)]
        value = max(options, key=lambda v: 2 * (v.shape == shape) + (v.dtype == dtype))
        value = value if value.dtype == dtype else self.tidy(value.astype(dtype))
        return value if value.shape == shape else jnp.resize(value, shape)

    def numeric(self, value):
        return value.astype(self.types[-1]) if value.dtype == bool else value

    def flag(self, shape=()):
        dtype = self.pick(self.types)
        compare = self.pick([jnp.less, jnp.greater_equal, jnp.not_equal, jnp.greater])
        return compare(self.like(shape, dtype), self.like(shape, dtype))

    def index(self, shape=()):
        """Some are wild, and others have a range that spares them their checks."""
        value = self.like(shape, self.pick([np.dtype("i4"), np.dtype("i8")]))
        return self.pick([lambda: value, lambda: value % 5, lambda: jnp.clip(value, 0, 2)])()

    # Operations.

    def arithmetic(self):
        a = self.any()
        b = self.like(self.pick([a.shape, a.shape, (), a.shape[-1:]]), a.dtype)
        a, b = jnp.broadcast_arrays(*self.pick([(a, b), (b, a)]))
        options = [jnp.maximum, jnp.minimum, jnp.add, lambda a, b: self.tidy(a * b)]
        if a.dtype.kind != "f":
            options += [jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor, lambda a, b: ~a]
        if a.dtype.kind != "b":
            options += [jnp.subtract, lambda a, b: -a, lambda a, b: abs(a), lambda a, b: b + -a]
            options += [lax.rem, lambda a, b: jnp.sign(a), lambda a, b: self.tidy(a * a - b)]
        if a.dtype.kind in "iu":
            options += [lax.div, lax.shift_left, lax.shift_right_logical, jnp.right_shift]
        if a.dtype.kind == "f":
            options += [lambda a, b: jnp.round(a / 4), lambda a, b: lax.round(a / 2)]
        return self.pick(options)(a, b)

    def choice(self):
        a = self.any()
        return jnp.where(self.flag(self.pick([(), a.shape])), a, self.like(a.shape, a.dtype))

    def conversion(self):
        return self.tidy(self.any().astype(self.pick(self.types)))

    def move(self):
        a = self.array()
        other = self.like(a.shape, a.dtype)
        options = [
            lambda: a.T,
            lambda: a[::-1],
            lambda: jnp.roll(a, 2, -1),
            lambda: jnp.concatenate([a[::2], other[1::2]]),
            lambda: jnp.pad(a[1:], [(0, 1)] + [(0, 0)] * (a.ndim - 1)),
            lambda: a[self.rng.integers(len(a), size=len(a))],
            lambda: a.at[self.rng.integers(len(a))].set(other[0]),
            lambda: a.at[self.rng.integers(len(a), size=len(a))].max(other),
        ]
        return self.pick(options)()

    def reduction(self):
        a = self.array()
        axis = int(self.rng.integers(a.ndim))
        options = [jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin]
        options += [jnp.sum, jnp.sum, jnp.cumsum] + [jnp.prod] * (a.dtype.kind != "f")
        return self.tidy(self.pick(options)(a, self.pick([axis, axis, None])))

    def product(self):
        a = self.tidy(self.numeric(self.array()))
        shape = a.shape[-1], *self.pick(self.shapes[:3])
        return self.tidy(a @ self.tidy(self.like(shape, a.dtype)))

    def read(self):
        a, mode = self.array(), self.pick(["clip", "fill"])
        sizes = [int(self.rng.integers(1, n + 1)) for n in a.shape]
        shape = self.pick(self.shapes[:3])
        options = [
            lambda: lax.dynamic_slice(a, [self.index().astype(int) for _ in sizes], sizes),
            lambda: a.at[self.index(shape if a.ndim < 3 else ())].get(mode=mode),
            lambda: a.at[tuple(self.index(shape) for _ in sizes)].get(mode=mode),
            lambda: jnp.take_along_axis(a, self.index(a.shape), -1, mode=mode),
        ]
        return self.pick(options)()

    def update(self):
        a = self.numeric(self.array())
        sizes = tuple(int(self.rng.integers(1, n + 1)) for n in a.shape)
        shape, mode = (
            self.pick(self.shapes[:3] if a.ndim < 3 else [()]),
            self.pick(["clip", "drop"]),
        )
        name = self.pick(["add", "max", "min"])

        def part(shape):
            return self.tidy(self.like(shape, a.dtype))

        def combined(places, shape):
            return self.tidy(getattr(a.at[places], name)(part(shape), mode=mode))

        options = [
            lambda: lax.dynamic_update_slice(
                a, part(sizes), [self.index().astype(int) for _ in sizes]
            ),
            lambda: a.at[self.index()].set(part(a.shape[1:]), mode=mode),
            lambda: a.at[tuple(self.index() for _ in sizes)].set(part(()), mode=mode),
            lambda: combined(self.index(shape), shape + a.shape[1:]),
            lambda: combined(tuple(self.index(shape) for _ in sizes), shape),
        ]
        return self.pick(options)()

    # Control.

    def inner(self, given, wanted):
        """Values like the `wanted` ones, from a scope that also has the `given` ones."""
        scope = copy.copy(self)
        scope.values, scope.depth = [*self.values, *given], self.depth + 1
        scope.write(self.rng.integers(1, 6))

        def following(old):
            new = self.tidy(scope.like(old.shape, old.dtype))
            same = [v for v in scope.values if (v.shape, v.dtype) == (old.shape, old.dtype)]
            options = [lambda: new, lambda: jnp.where(scope.flag(), new, old)]
            return self.pick([*options, lambda: self.tidy(same[-1]), lambda: self.pick(same)])()

        return [following(old) for old in wanted], scope

    def some(self):
        return [self.any() for _ in range(self.rng.integers(1, 4))]

    def branch(self):
        olds = self.some()

        def case():
            return lambda: self.inner(olds, olds)[0]

        options = [
            lambda: lax.cond(self.flag(), case(), case()),
            lambda: lax.switch(self.index(), [case(), lambda: olds, case()]),
            lambda: self.rarely(self.flag(), case(), olds),
            lambda: self.rarely(self.flag(), case(), olds),
        ]
        return self.pick(options)()

    def repeat(self):
        olds, trips = self.some(), self.index() % 4

        def trip(carry):
            news, scope = self.inner(carry[2], carry[2])
            return (carry[1] + 1 < trips) & (scope.flag() | scope.flag()), carry[1] + 1, news

        first = self.pick([True, trips > 0]), 0, list(map(self.tidy, olds))
        return lax.while_loop(lambda carry: carry[0], trip, first)[2]

    def scan(self):
        olds, rows = self.some(), self.array()

        def step(carry, row):
            news, scope = self.inner([*carry, *row], carry)
            small = [value for value in scope.values if value.ndim < 2]
            return list(map(self.tidy, news)), small[-1]

        steps = jnp.arange(len(rows), dtype=np.int32)
        return lax.scan(step, olds, (rows, steps), reverse=self.pick([False, True]))

    def mapped(self):
        rows = self.array()
        rows = rows if rows.ndim < 3 else rows[0]
        return jax.vmap(lambda row: self.inner([row], [row])[0])(rows)


class ModelWriter(Writer):
    """It uses only JAX's own primitives, and many constant zeros."""

    @staticmethod
    def rarely(flag, compute, otherwise):
        return lax.cond(flag, compute, lambda: otherwise)

    def like(self, shape, dtype):
        value = super().like(shape, dtype)
        if self.rng.random() < 0.7:
            return value
        return value * (self.rng.random(shape) < 0.3).astype(dtype)


class SmoothWriter(ModelWriter):
    """Its values stay moderate. Only the integers in `places` make its choices."""

    tidy = staticmethod(jnp.sin)

    def like(self, shape, dtype):
        if self.rng.random() < 0.2:
            return jnp.asarray(self.rng.normal(size=shape) * (self.rng.random(shape) < 0.3))
        return jnp.resize(self.any(), shape)

    def index(self, shape=()):
        return jnp.resize(jnp.roll(self.places, self.rng.integers(9)), shape)

    def flag(self, shape=()):
        return self.index(shape) > 0

    def arithmetic(self):
        a = self.any()
        b = self.like(self.pick([a.shape, (), a.shape[-1:]]), a.dtype)
        options = [jnp.add, jnp.subtract, lambda a, b: jnp.tanh(a * b), lambda a, b: jnp.cos(a) * b]
        options += [lambda a, b: a / (1 + b * b), lambda a, b: jnp.log(1 + a**2) - jnp.exp(-b * b)]
        return self.pick(options)(a, b)

    def reduction(self):
        a = self.array()
        options = [jnp.sum, jnp.cumsum, jax.nn.logsumexp, jax.nn.softmax]
        return self.pick(options)(a, int(self.rng.integers(a.ndim)))

    def read(self):
        return self.array().at[self.index(self.pick(self.shapes[:3]))].get(mode="clip")

    def update(self):
        a = self.array()
        return a.at[self.index(a.shape[:1])].add(self.like(a.shape, a.dtype))

    def move(self):
        a = self.array()
        return self.pick([a.T, a[::-1], jnp.pad(a, 1), a[self.rng.integers(len(a), size=len(a))]])

    def conversion(self):
        """A small system of equations, in place of another type."""
        factor = jnp.sin(self.like(self.shapes[5], float))
        matrix = factor @ factor.T + jnp.eye(len(factor))
        return jax.scipy.linalg.solve(matrix, factor[0], assume_a=self.pick(["gen", "pos"]))

    def repeat(self):
        return self.scan()

    def inner(self, given, wanted):
        return super().inner([value.astype(float) for value in given], wanted)
