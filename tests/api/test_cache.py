"""Compiled solvers on disk. A new process is played by forgetting what this one holds."""

import functools
import os
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.api import compilation, identity, options, sharing, solvers
from jaxip.jaxutil import cache
from tests.problems import close


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXIP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "solvers"


def scaled(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, *_: slope * change)
    return function


def bent(curvature):
    """Its rule differs only in the second derivative."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, _, x: scaled(curvature)(x) * change)
    return function


def backward(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, weight: (slope * weight,))
    return function


def projected(key, x):
    return x @ jax.random.normal(key, (2,))


def name_of(objective, **chosen):
    choices = options.read(**chosen)[0]
    arrays, layout = compilation.split(np.ones(2), (), choices, True)
    return identity.of_solver(
        compilation.trace(jaxip.Problem(objective), layout, arrays)[0], [], choices
    )


def test_a_later_process_traces_no_solver_and_gets_no_stale_answer(folder, monkeypatch):
    def solve(upper):
        sharing.forget()
        problem = jaxip.Problem(lambda x: jnp.sum(jax.nn.softplus(-x)), bounds=(None, upper))
        return jaxip.solve(problem, np.zeros(2))

    first = solve(1.0)
    with monkeypatch.context() as patch:
        patch.delattr(solvers, "assemble")
        assert jax.tree.all(jax.tree.map(np.array_equal, solve(1.0), first))
    close(solve(2.0).x, [2, 2])
    assert all(
        stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in [folder, *folder.iterdir()]
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: (1.0 + k) * x[0],
        lambda k: lambda x: jnp.arctan2([0.0, -0.0][k], x[0]),
        lambda k: lambda x: x[k] ** 2,
        lambda k: lambda x: x[0] ** (2 + k),
        lambda k: (
            lambda x: x @ np.where(np.arange(5000) == 2500, k, 0.0).reshape(2, -1) @ np.ones(2500)
        ),
        lambda k: (
            lambda x: jax.lax.scan(lambda c, v: (c * x[0] + v, None), 0.0, x, reverse=bool(k))[0]
        ),
        lambda k: lambda x: jax.jit(lambda x: x @ np.array([1.0, k]))(x),
        lambda k: functools.partial(projected, jax.random.key(k)),
        lambda k: lambda x: projected(jax.random.key(k), x),
        lambda k: lambda x: jnp.linalg.solve(jnp.diag(x) + k, x).sum(),
        lambda k: lambda x: scaled(1.0 + k)(x).sum(),
        lambda k: lambda x: bent(1.0 + k)(x).sum(),
        lambda k: lambda x: backward(1.0 + k)(x).sum(),
    ],
)
def test_a_model_keeps_its_name_until_anything_in_it_changes(make):
    assert name_of(make(0)) and name_of(make(0)) == name_of(make(0)) != name_of(make(1))


def test_the_options_and_settings_are_in_the_name():
    names = [name_of(jnp.sum), name_of(jnp.sum, method=jaxip.Hybrid())]
    names += [name_of(jnp.sum, hessian=jaxip.LBFGS(memory)) for memory in (3, 4)]
    with jax.threefry_partitionable(False):
        names.append(name_of(jnp.sum))
    assert None not in names and len(set(names)) == len(names)


def test_code_that_cannot_be_seen_has_no_name():
    class Own(jaxip.GradientFlow):
        pass

    assert name_of(jnp.sum, method=Own()) is None
    assert name_of(lambda x: jax.pure_callback(np.sum, jax.typeof(x[0]), x)) is None


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:-2] + b"\0."])
def test_a_damaged_entry_is_a_miss(folder, damage):
    cache.save("key", list(range(100)))
    (path,) = folder.iterdir()
    assert cache.load("key") == list(range(100)) and cache.load("other") is None
    path.write_bytes(damage(path.read_bytes()))
    assert cache.load("key") is None


def test_what_others_can_write_is_not_read(folder):
    cache.save("key", 1)
    for path in folder, *folder.iterdir():
        mode = path.stat().st_mode
        path.chmod(mode | stat.S_IWOTH)
        assert cache.load("key") is None
        path.chmod(mode)
    assert cache.load("key") == 1


def test_another_release_ignores_it(folder, monkeypatch):
    cache.save("key", 1)
    monkeypatch.setattr(cache, "RELEASE", b"another")
    assert cache.load("key") is None


def test_the_entries_used_longest_ago_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for key in "ab":
        cache.save(key, bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.load("a")
    cache.save("c", bytes(1000))
    assert [key for key in "abc" if cache.load(key)] == ["a", "c"]


def test_a_full_disk_warns_and_leaves_nothing(folder, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    with pytest.warns(UserWarning, match="No space left"):
        cache.save("key", 1)
    assert not list(folder.iterdir())


def test_an_unusable_folder_warns_and_an_empty_name_keeps_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXIP_CACHE_DIR", str(tmp_path / "file"))
    with pytest.warns(UserWarning, match="JAXIP_CACHE_DIR"):
        cache.save("key", 1)
    monkeypatch.setenv("JAXIP_CACHE_DIR", "")
    cache.save("key", 1)
    assert cache.load("key") is None
