PYTHON ?= python3
BIN := .venv/bin
# The lower bound in pyproject.toml.
OLDEST_JAX := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)

.PHONY: demo test test-oldest lint notebooks bench

demo: .venv/.base
	$(BIN)/python notebooks/demo.py

test: .venv/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# The same tests with the oldest JAX, unless that is what `make test` has.
test-oldest: .venv/.test
	@if $(BIN)/python -c "import jax; exit(jax.__version__ != '$(OLDEST_JAX)')"; then \
		echo "make test already runs JAX $(OLDEST_JAX)."; \
	else \
		$(BIN)/pip install -q --upgrade --no-deps --target .venv/oldest \
			jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX) && \
		PYTHONPATH=$(CURDIR)/.venv/oldest $(MAKE) test; \
	fi

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make notebooks INTO=notebooks` keeps the new outputs.
INTO ?= build/notebooks
notebooks: .venv/.notebooks
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-nbconvert --to notebook --execute \
		--output-dir $(INTO) --ExecutePreprocessor.record_timing=False \
		--Exporter.preprocessors=nbconvert.preprocessors.CoalesceStreamsPreprocessor

# Installs what `python -m bench.<name>` needs.
bench: .venv/.bench

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
