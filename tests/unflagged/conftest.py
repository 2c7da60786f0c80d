"""These tests are of the compiler that users have, and prove nothing under another."""

import os

import pytest


@pytest.fixture(autouse=True)
def no_flag():
    assert "XLA_FLAGS" not in os.environ, "Run these tests with JAXIP_TEST_UNFLAGGED=1."
