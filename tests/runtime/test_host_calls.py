"""An operation without a rule leaves the machine code, and the rest of the solve stays."""

import os
import signal
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status
from jaxip.backends.native import executable
from jaxip.jaxutil import watches
from jaxip.runtime import fallback
from tests.problems import close

TARGETS = np.random.default_rng(0).normal(size=(11, 4))
KERNEL = np.array([2.0, 0.5, 0, 0.25])


@pytest.fixture(autouse=True)
def nothing_said_yet(monkeypatch):
    monkeypatch.setattr(fallback, "_warned", set())


def blurred(x):
    return jnp.fft.ifft(jnp.fft.fft(x) * np.fft.fft(KERNEL)).real


def with_sine(sine):
    @jax.custom_jvp
    def outside(x):
        return jax.pure_callback(sine, jax.typeof(x), x, vmap_method="expand_dims")

    outside.defjvps(lambda change, _, x: jnp.cos(x) * change)
    return Problem(lambda x, p: (outside(x) - p) ** 2, bounds=(-1.5, 1.5))


def test_a_transform_warns_once_with_its_line_and_is_right():
    problem = Problem(lambda x, y: jnp.sum((blurred(x) - y) ** 2))
    line = f"test_host_calls.py:{blurred.__code__.co_firstlineno + 1}"
    with pytest.warns(UserWarning, match=f"`fft` at .*{line}") as caught:
        batch = jaxip.solve_batch(problem, np.zeros(4), TARGETS, in_axes=(None, 0))
        slopes = jax.jacfwd(lambda y: jaxip.solve(problem, np.zeros(4), y).x)(TARGETS[0])
    assert len(caught) == 1 and batch.success.all()
    close(jax.vmap(blurred)(batch.x), TARGETS)
    close(jax.vmap(blurred, 1, 1)(slopes), np.eye(4))


@pytest.mark.filterwarnings("ignore:One operation")
def test_a_callback_sees_only_real_instances_and_its_error_reaches_the_caller():
    seen, broken = [], []

    def sine(x):
        if broken:
            raise KeyError("no sine today")
        seen.append(np.ravel(x))
        return np.sin(x)

    problem, wanted = with_sine(sine), np.linspace(-0.9, 0.9, 11)
    close(jaxip.solve_batch(problem, 0.0, wanted, in_axes=(None, 0)).x, np.arcsin(wanted))
    assert abs(np.concatenate(seen)).max() < 1.5
    broken.append(True)
    with pytest.raises(Exception, match="no sine today"):
        jaxip.solve_batch(problem, 0.0, wanted, in_axes=(None, 0))
    broken.clear()
    assert jaxip.solve_batch(problem, 0.0, wanted, in_axes=(None, 0)).success.all()


def test_a_callback_in_a_branch_keeps_the_threads_and_warns_when_it_is_called(monkeypatch):
    inside, overlaps = threading.Lock(), []

    def check(p):
        overlaps.append(not inside.acquire(blocking=False))
        threading.Event().wait(0.001)
        inside.release()
        return p

    def objective(x, p):
        def checked(p):
            return jax.pure_callback(check, jax.typeof(p), p)

        return (x - jax.lax.cond(p < 0, checked, lambda p: p, p)) ** 2

    problem, targets, started = Problem(objective), np.linspace(1.0, 2, 24), []
    threads = executable.threads
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    monkeypatch.setattr(executable, "WORTH_A_THREAD", 1)
    monkeypatch.setattr(
        executable, "threads", lambda *a: started.append(threads(*a)) or threads(*a)
    )
    with warnings.catch_warnings(action="error"):
        close(jaxip.solve_batch(problem, 0.0, targets, in_axes=(None, 0)).x, targets)
    assert started == [2] and not overlaps
    with pytest.warns(UserWarning, match="pure_callback") as caught:
        close(jaxip.solve_batch(problem, 0.0, -targets, in_axes=(None, 0)).x, -targets)
    assert len(caught) == 1 and overlaps and not any(overlaps)


def test_an_ordered_effect_takes_the_solve_to_xla(capsys):
    def objective(x):
        jax.debug.print("evaluated", ordered=True)
        return (x - 2) ** 2

    with pytest.warns(UserWarning, match="runs on XLA.*ordered"):
        close(jaxip.solve(Problem(objective), 0.0).x, 2)
    jax.effects_barrier()
    assert "evaluated" in capsys.readouterr().out


def test_explain_tells_without_a_warning():
    problem = Problem(lambda x, y: jnp.sum((blurred(x) - y) ** 2), eq=lambda x, y: x[0] - x[1])
    report = jaxip.explain(problem, np.zeros(4), TARGETS, in_axes=(None, 0))
    assert (report.backend, report.instances, report.linear_solver) == ("native", 11, "Dense")
    assert (report.variables, report.jacobian_nonzeros, report.hessian_nonzeros) == (4, 2, 16)
    ((operation, line, reason),) = report.left_to_xla
    assert operation == "fft" and "test_host_calls.py" in line and reason in str(report)
    plain = jaxip.explain(Problem(jnp.sum, bounds=(0, 1)), np.zeros(4), backend="xla")
    assert (plain.backend, plain.left_to_xla, plain.instances) == ("xla", [], 1)


VALLEY = Problem(lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


@pytest.fixture
def ctrl_c():
    """A process that a shell starts in the background ignores the signal."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("instances", [None, 40])
def test_ctrl_c_ends_a_solve_and_the_next_one_works(monkeypatch, instances):
    start, looks = np.full((*filter(None, [instances]), 6), -1.2), []
    solve = jaxip.solve_batch if instances else jaxip.solve
    once, remaining = threading.Lock(), watches.remaining

    def look(ticket):
        looks.append(ticket)
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        # Slow until the signal has been handled, so that the solve cannot end first.
        for _ in range(1000):
            if remaining(ticket) <= 0:
                break
            threading.Event().wait(0.01)
        return remaining(ticket)

    monkeypatch.setattr(watches, "INTERVAL", 0)
    usual = signal.getsignal(signal.SIGINT)
    with monkeypatch.context() as patch:
        patch.setattr(watches, "remaining", look)
        with pytest.raises(KeyboardInterrupt):
            solve(VALLEY, start)
    assert signal.getsignal(signal.SIGINT) is usual
    whole = solve(VALLEY, start)
    assert np.all(whole.status == Status.SUCCESS) and len(looks) < np.min(whole.stats.iterations)


@pytest.mark.filterwarnings("ignore:One operation")
def test_calls_that_queue_up_behind_a_solve_do_not_hold_its_host_calls_up():
    problem = Problem(lambda x, y: jnp.sum((blurred(x) - y) ** 2))
    solve = jax.jit(lambda y: jaxip.solve(problem, np.zeros(4), y).x)
    slowly = jax.jit(lambda a: TARGETS[0] + 0 * jnp.sum(jnp.tanh(a @ a)))
    answers = [solve(slowly(jnp.ones((300, 300)))) for _ in range(80)]
    close(blurred(answers[-1]), TARGETS[0])
