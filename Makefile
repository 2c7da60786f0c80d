# `JAX=oldest` or `JAX=newest` runs any target with that end of the supported versions, in an
# environment of its own. Without it, pip picks the version for your Python.
VENV := .venv$(if $(JAX),-$(JAX))
BIN := $(VENV)/bin

ifeq ($(JAX),oldest)
PIN := jax==$(shell sed -n 's/.*"jax>=\([0-9.]*\).*/\1/p' pyproject.toml)
else ifeq ($(JAX),newest)
PYTHON ?= $$(bash .ci/newest-python)
# Pinned, so that a Python or a package that holds JAX back is an error.
PIN := "jax==$$($(BIN)/pip index versions --ignore-requires-python jax 2>/dev/null \
	| sed -n 's/^jax (\(.*\))/\1/p')"
else ifneq ($(JAX),)
$(error JAX must be oldest or newest, not $(JAX))
endif
PYTHON ?= python3
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-version test-unflagged lint notebooks bench gpu-compile gpu

demo: $(VENV)/.base
	$(BIN)/python notebooks/demo.py

# XLA reads its flags once, so the tests that set none get processes of their own.
test: $(VENV)/.test
	@$(BIN)/python -c "import jax; print('JAX', jax.__version__)"
	JAXIP_TEST_UNFLAGGED=1 $(PYTEST) tests/unflagged
	$(PYTEST)

# Only what depends on the version of JAX: whatever reads a jaxpr, and JAX's own conventions.
test-version: $(VENV)/.test
	@$(BIN)/python -c "import jax; print('JAX', jax.__version__)"
	JAXIP_TEST_UNFLAGGED=1 $(PYTEST) tests/unflagged -k "fence or gradients or xla"
	$(PYTEST) tests/compiler tests/jaxutil tests/model tests/release/test_pickles.py \
		tests/api/test_arguments.py tests/api/test_conventions.py tests/api/test_precisions.py \
		tests/backends/test_lanes.py tests/runtime/test_custom_rules.py \
		tests/frontends/test_minimize.py

# Every test with no XLA flag, which compiles for much longer.
test-unflagged: $(VENV)/.test
	JAXIP_TEST_UNFLAGGED=1 $(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make notebooks INTO=notebooks` keeps the new outputs.
INTO ?= build/notebooks
notebooks: $(VENV)/.notebooks
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-nbconvert --to notebook --execute \
		--output-dir $(INTO) --ExecutePreprocessor.record_timing=False \
		--Exporter.preprocessors=nbconvert.preprocessors.CoalesceStreamsPreprocessor

# `make bench RUN="speed.throughput hs71"` runs a benchmark. Without RUN, it only installs.
bench: $(VENV)/.bench $(foreach extra,outside peers,$(if $(findstring $(extra),$(RUN)),$(VENV)/.$(extra)))
	$(if $(RUN),$(BIN)/python -m bench.$(RUN))

# `make gpu-compile CASES=hs71` compiles fewer. It needs Linux, and no card.
gpu-compile: $(VENV)/.bench $(VENV)/.cuda-compiler
	PYTHONPATH=$(VENV)/cuda-compiler $(BIN)/python -m bench.gpu.compilation $(CASES)

# `CUDA=12` suits an older driver. JAX's CUDA build is large, and gets an environment of its own.
CUDA ?= 13
gpu:
	@nvidia-smi -L 2>/dev/null | grep '^GPU' || { echo "No GPU: make gpu needs an NVIDIA card, and" \
		"nvidia-smi finds none. Without one, make gpu-compile shows what can be checked." >&2; exit 1; }
	$(MAKE) VENV=$(VENV)-gpu $(addprefix $(VENV)-gpu/.,test bench cuda-build-$(CUDA))
	$(VENV)-gpu/bin/python -m bench.gpu.card

VERSION = $(BIN)/python -c "import sys, importlib.metadata as m; print(m.version(sys.argv[1]))"
INSTALL_APART = $(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/cuda-compiler

# XLA's GPU compiler and ptxas. They lie apart, or every start of JAX would look for a card.
# A release of JAX can come before its CUDA plugin, so the plugin decides the version.
$(VENV)/.cuda-compiler: $(VENV)/.base
	rm -rf $(VENV)/cuda-compiler
	$(INSTALL_APART) "nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*" \
		"jax-cuda13-plugin<=$$($(VERSION) jaxlib)"
	version=$$(PYTHONPATH=$(VENV)/cuda-compiler $(VERSION) jax-cuda13-plugin) && \
		$(INSTALL_APART) jax-cuda13-pjrt==$$version jaxlib==$$version jax==$$version
	touch $@

$(VENV)/.cuda-build-%: $(VENV)/.base
	$(BIN)/pip install -q "jax[cuda$*]<=$$($(VERSION) jaxlib)"
	touch $@

$(VENV)/.base: pyproject.toml
	python="$(PYTHON)" && "$$python" -m venv $(VENV)
	$(BIN)/pip install -q -e . $(PIN)
	touch $@

$(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e ".[$*]" $(PIN)
	touch $@
