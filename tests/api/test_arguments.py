"""What a call is given reaches the model as it is at that moment, or is refused."""

import collections
import dataclasses
import functools
import threading
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, solve, solve_batch
from jaxip.api import compilation, options
from jaxip.model import inputs, limits
from tests.problems import close

KEYS = jax.random.split(jax.random.key(0), 3)


def noise(key):
    return jax.random.uniform(key, (2,))


def distance(x, target):
    return jnp.sum((x - target) ** 2)


NOISY = Problem(lambda x, key: distance(x, noise(key)))


def traced(problem, *args):
    """The objective, as the solver of an eager call would keep it."""
    arrays, layout = compilation.split(np.zeros(2), args, options.read()[0], True)
    shared, arrays = compilation.shared(problem, layout, arrays, compilation.nothing_changes)
    program, parameters, _ = compilation.trace(shared, layout, arrays)
    return functools.partial(program.objective, parameters)


def test_a_key_may_be_closed_over():
    for key in KEYS[:2]:
        problem = Problem(lambda x, key=key: distance(x, noise(key)))
        close(solve(problem, np.zeros(2)).x, noise(key))


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_each_closed_over_key_gives_its_own_draws(generator, wrap):
    for key in jax.random.split(jax.random.key(1, impl=generator)):
        objective = wrap(lambda x, key=key: distance(x, noise(key)))
        close(traced(Problem(objective))(np.ones(2)), objective(np.ones(2)))


def test_keys_may_be_batched_along_any_axis():
    expected = jax.vmap(noise)(KEYS)
    close(solve_batch(NOISY, np.zeros(2), KEYS, in_axes=(None, 0)).x, expected)
    close(solve_batch(NOISY, np.zeros(2), KEYS, in_axes=(None, -1)).x, expected)


def test_a_traced_key_may_be_passed_and_closed_over():
    def both(key):
        problem = Problem(lambda x, other: distance(x, noise(key) + noise(other)))
        return solve(problem, np.zeros(2), KEYS[0]).x

    close(jax.jit(jax.vmap(both))(KEYS), jax.vmap(noise)(KEYS) + noise(KEYS[0]))


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    def read(self):
        return self.target


class Slotted:
    __slots__ = ("target",)


@dataclasses.dataclass(frozen=True)
class Frozen:
    inner: object


def holding(value):
    return lambda: value.target


def in_a_cycle(owner):
    owner.itself = owner
    return owner


@pytest.mark.parametrize(
    "kind, wrap",
    [
        (Plain, lambda owner: owner),
        (Slotted, lambda owner: owner),
        (types.SimpleNamespace, lambda owner: owner),
        (lambda: type("Settings", (), {}), lambda owner: owner),
        (lambda: type("Settings", (), {}), lambda owner: owner()),
        (lambda: types.ModuleType("settings"), lambda owner: owner),
        (Plain, lambda owner: Plain(parts={"a": collections.deque([owner])})),
        (Plain, Frozen),
        (Plain, lambda owner: owner.read),
        (Plain, lambda owner: functools.partial(Plain.read, owner)),
        (Plain, holding),
        (Plain, in_a_cycle),
        (lambda: Plain(lock=threading.Lock()), lambda owner: owner),
    ],
)
def test_a_change_anywhere_in_an_argument_is_seen(kind, wrap):
    owner = kind()
    argument, array, seen = wrap(owner), np.zeros(3), []
    for target in 2.0, 5.0, jnp.ones(2), jnp.zeros(2), array:
        owner.target = target
        seen.append(inputs.split(argument)[1])
    array[1] = 1
    seen.append(inputs.split(argument)[1])
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize(
    "argument",
    [
        Plain(data=np.ones(3), more=jnp.ones(2), loss=jax.nn.relu).read,
        jnp,
        np,
        np.sin,
        "a",
        holding,
    ],
)
def test_an_unchanged_argument_needs_no_new_trace(argument):
    assert inputs.split(argument)[1] == inputs.split(argument)[1]


def test_a_changed_argument_changes_the_answer():
    problem, settings = Problem(lambda x, settings: (x - settings.target) ** 2), Plain()
    for settings.target in 2.0, 5.0, 2.0:
        close(solve(problem, 0.0, settings).x, settings.target)


@pytest.mark.parametrize(
    "model",
    [
        lambda a: jax.jit(lambda x: distance(x, a)),
        lambda a: jax.jit(lambda x: jax.jit(lambda x: distance(x, a))(x)),
        lambda a: jax.jit(lambda x: distance(x, a[0, ...]) - distance(x, 2) + distance(x, a)),
        lambda a: lambda x: jax.lax.cond(x[0] < 9, jax.jit(lambda x: distance(x, a)), jnp.sum, x),
    ],
)
def test_a_problem_does_not_read_another_problems_data(model):
    data = np.array([2.0, 3])
    traced(Problem(model(data)))
    data += 10
    close(traced(Problem(model(np.array([2.0, 3]))))(np.array([2.0, 3])), 0)


def test_a_mask_is_never_dropped():
    problem, masked = Problem(distance), np.ma.masked_greater([[1.0, 2], [3, 99]], 50)
    for call in (
        lambda: solve(problem, np.zeros(2), masked),
        lambda: solve(problem, masked, 1.0),
        lambda: solve(Problem(jnp.sum, bounds=(masked[1], None)), np.zeros(2)),
        lambda: solve_batch(problem, np.zeros(2), masked, in_axes=(None, 0)),
        lambda: solve_batch(problem, np.zeros((2, 2)), masked, in_axes=(0, None)),
        lambda: solve_batch(problem, masked, 1.0, in_axes=(0, None)),
    ):
        with pytest.raises(ValueError, match="masked arrays are not supported"):
            call()


@pytest.mark.parametrize(
    "pair, warns",
    [
        ([(-1, 1), (2, 3)], True),
        (((0, None), (0, None)), True),
        ([[-1, 1], [2, 3]], True),
        (np.array([[-1, 1], [2, 3]]), True),
        (([-1, 1], [2, 3]), False),
        ((np.array([-1, 1]), np.array([2, 3])), False),
        ([(0, 1), (1, 2)], False),
        ([0, 1], False),
    ],
)
def test_scipys_bounds_for_two_variables_warn(pair, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        limits.read(pair, jax.ShapeDtypeStruct((2,), float), "bounds", "x", float)
    assert ["ambiguous" in str(each.message) for each in caught] == [True] * warns


def test_ambiguous_bounds_warn_before_they_are_found_crossed():
    with pytest.warns(UserWarning, match="SciPy"), pytest.raises(ValueError, match="crossed"):
        solve(Problem(jnp.sum, bounds=[(2, 3), (-1, 1)]), np.zeros(2))
