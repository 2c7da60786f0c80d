"""The examples run, and do what they say."""

import runpy
from pathlib import Path

import pytest

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(NOTEBOOKS)
    return lambda name: runpy.run_path(str(NOTEBOOKS / f"{name}.py"))


def test_learning_recovers_the_weights(run):
    assert run("learning")["error"] < 0.01


def test_the_controller_balances_the_pendulum(run):
    names = run("predictive_control")
    assert names["solutions"].success.all()
    assert abs(names["states"][-1, 0]) < 0.1
    assert abs(names["torques"]).max() == pytest.approx(1.5)
    assert names["solutions"].stats.iterations.mean() < names["first"].stats.iterations
